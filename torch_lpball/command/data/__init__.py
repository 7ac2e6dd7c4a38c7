"""The images of a run, their labels, and the classes that those stand for."""
