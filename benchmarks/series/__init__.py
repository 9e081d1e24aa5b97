"""Series whose dates are solved together, and what is made of them."""
