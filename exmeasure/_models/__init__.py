"""One module or folder for each family of models, with its ``ex_*`` functions."""
