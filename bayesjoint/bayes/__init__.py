"""The sampling engine. PyMC, nutpie and ArviZ are imported only when they are used."""
