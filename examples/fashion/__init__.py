"""The data, model and methods of fashion_mnist.py."""
