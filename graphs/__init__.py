"""The LangGraph machines that decide what a run does next."""
