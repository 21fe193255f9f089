"""Reading census files as people save them."""
