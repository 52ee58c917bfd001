"""The orbital magnetoelectric tensor, with the error of its Kubo part."""
