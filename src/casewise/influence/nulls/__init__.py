"""The null laws of cd: what chance gives when the model is right."""
