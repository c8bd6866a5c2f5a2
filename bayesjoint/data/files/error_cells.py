"""The cells in which a spreadsheet's formula failed, which are taken as missing."""

from collections.abc import Sequence

from bayesjoint.errors import DataWarning, listing, warn

#: A workbook stores the English words, but a CSV that is exported from it has the program's own.
_BY_LANGUAGE = {
    "English": "#DIV/0! #N/A #NAME? #NULL! #NUM! #REF! #VALUE!",
    "English, since 2018": "#SPILL! #CALC! #FIELD! #BLOCKED! #CONNECT! #BUSY! #UNKNOWN! #PYTHON!",
    "English, of other sources": "#GETTING_DATA #EXTERNAL! #ERROR!",
    "Danish": "#DIVISION/0! #I/T #NAVN? #NUL! #REFERENCE! #VÆRDI!",
    "Dutch": "#DEEL/0! #N/B #NAAM? #LEEG! #GETAL! #VERW! #WAARDE!",
    "French": "#NOM? #NUL! #NOMBRE! #VALEUR!",
    "German": "#NV #ZAHL! #BEZUG! #WERT! #ÜBERLAUF!",
    "Italian": "#N/D #NOME? #NULLO! #RIF! #VALORE!",
    "Polish": "#DZIEL/0! #N/D! #NAZWA? #ZERO! #LICZBA! #ADR! #ARG!",
    "Portuguese": "#N/D #NOME? #NULO! #NÚM! #VALOR!",
    "Russian": "#ДЕЛ/0! #Н/Д #ИМЯ? #ПУСТО! #ЧИСЛО! #ССЫЛКА! #ЗНАЧ!",
    "Spanish": "#¡DIV/0! #N/D #¿NOMBRE? #¡NULO! #¡NUM! #¡REF! #¡VALOR!",
    "Swedish": "#DIVISION/0! #SAKNAS! #NAMN? #SKÄRNING! #OGILTIGT! #REFERENS! #VÄRDEFEL!",
}
_LIBREOFFICE = [f"Err:{code}" for code in range(501, 541)]
ERROR_CELLS = frozenset(" ".join([*_BY_LANGUAGE.values(), *_LIBREOFFICE]).split())


def emptied(names: Sequence[str], columns: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """Return the columns with their error cells empty, and warn if there are any."""
    cleared = list(columns)
    affected: list[str] = []
    errors: list[str] = []
    for place, (name, column) in enumerate(zip(names, columns, strict=True)):
        if not ERROR_CELLS.isdisjoint(column):
            affected.append(name)
            errors += [str(cell) for cell in column if cell in ERROR_CELLS]
            cleared[place] = ["" if cell in ERROR_CELLS else cell for cell in column]
    if errors:
        warn(
            f"Took {len(errors)} spreadsheet error cell(s) as missing: "
            f"{listing(dict.fromkeys(errors))} in {listing(affected)}.",
            DataWarning,
        )
    return cleared
