"""Learning which design is best in which context, and deciding with what was learned."""
