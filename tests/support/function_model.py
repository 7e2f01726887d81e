"""A LangChain chat model that answers with a function of its messages. It is scripted."""

import json
from collections.abc import Callable

from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult


class FunctionModel(BaseChatModel):
    """`answer` takes all of the messages as one text, and returns text or a dict."""

    answer: Callable
    model_name: str = "scripted"
    asked: list = []  # noqa: RUF012

    @property
    def _llm_type(self):
        return "function"

    def _generate(self, messages, stop=None, run_manager=None):
        self.asked.append(text := "\n".join(message.content for message in messages))
        reply = self.answer(text)
        message = AIMessage(reply if isinstance(reply, str) else json.dumps(reply))
        return ChatResult(generations=[ChatGeneration(message=message)])


def quoted_after(label, prompt):
    """Return the text that a prompt quotes on the line that starts with `label`."""
    (line,) = (line for line in prompt.splitlines() if line.startswith(label))
    return json.loads(line.removeprefix(label))


def multiplier():
    """The model of the docs' page. It is right only step by step, and proposes to work that way."""

    def answer(text):
        if "Current text: " in text:
            return {"text": "{{ question }} Go step by step."}
        if "Reply A: " in text:
            return {"better": "tie"}
        return str(int(text.split()[2]) * 17) if "step by step" in text else "Many."

    return FunctionModel(answer=answer)
