"""A LangChain callback handler that notes the start and the end of each model call."""

from langchain_core.callbacks import BaseCallbackHandler


class CallLog(BaseCallbackHandler):
    """`starts` holds each call's tags and metadata, and `ends` each call's id."""

    def __init__(self):
        self.starts, self.ends = [], []

    def on_chat_model_start(self, *_, tags, metadata, **__):
        self.starts.append((tags, metadata))

    def on_llm_end(self, *_, run_id, **__):
        self.ends.append(run_id)
