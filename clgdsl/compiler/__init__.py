"""Syntax tree to checked model: names, shapes, one expression graph, and the partition."""
