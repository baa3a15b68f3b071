"""One module for each route to an estimate, and `choice`, which lists them."""
