"""Reads the syntax tree into the graph, and checks names and shapes."""
