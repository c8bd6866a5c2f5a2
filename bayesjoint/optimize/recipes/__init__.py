"""How each kind of model is started, solved and tuned."""
