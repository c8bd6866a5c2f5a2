"""The papers' own estimators. They keep their answers, and get no new features."""
