"""Actor files and the policies that run them."""
