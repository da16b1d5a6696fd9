"""The methods that run through the loop, and the choice between them."""
