"""This package infers how a model was made, what spin it holds, and whether its gauge is smooth."""
