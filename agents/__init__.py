"""Roles, each a model or a rule behind one typed call, and the model client."""
