"""The magnetic space group of a model, found by fitting each operation to its hoppings."""
