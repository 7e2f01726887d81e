"""A chat model that gives recorded replies, for the examples that replay a run with no key."""

from collections.abc import Callable

from langchain_core.language_models import SimpleChatModel


class RecordedModel(SimpleChatModel):
    """Gives each recorded reply once, and only to the prompt that it was written for.

    A prompt that has been reworded since is accepted if its facts are all the same, and is counted.
    """

    turns: list
    facts: Callable
    reworded: int = 0

    @property
    def _llm_type(self):
        return "recorded"

    def _call(self, messages, stop=None, run_manager=None):
        prompt = messages[-1].content
        for turn in [*self.turns]:
            if self.facts(turn["prompt"]) == self.facts(prompt):
                self.turns.remove(turn)
                self.reworded += turn["prompt"] != prompt
                return turn["reply"]
        return self.unrecorded(prompt)

    def unrecorded(self, prompt):
        """Pause the run, since no other reply may stand in for a recorded one."""
        raise LookupError(f"The recording has no reply to this prompt:\n{prompt}")
