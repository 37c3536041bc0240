"""Back ends run a program for one member over a batch of them."""
