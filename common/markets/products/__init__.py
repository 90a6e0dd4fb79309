"""A file for each product. `reserve.py` is what FCR and a user's own curve share."""
