"""Tables as people save them: one reader for every kind, and a writer that it reads back."""
