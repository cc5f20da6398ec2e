"""The built-in models, one to a file. `catalogue.py` names them."""
