"""Anthropic's and Ollama's own protocols, as translations to and from OpenAI's.

A script for `ScriptedServer` thereby serves each provider's client. The body that it is given has
the request as it was sent under `"sent"`.
"""

import json

_STOP_REASONS = {"length": "max_tokens", "tool_calls": "tool_use", "content_filter": "refusal"}


def from_anthropic(body):
    messages = [{"role": "system", "content": _text(body["system"])}] if "system" in body else []
    for message in body["messages"]:
        blocks = message["content"] if isinstance(message["content"], list) else []
        results = [block for block in blocks if block["type"] == "tool_result"]
        messages += [{"role": "tool", "content": _text(block["content"])} for block in results]
        if not results:
            messages.append({"role": message["role"], "content": _text(message["content"])})
    return {"messages": messages, "sent": body} | (
        {"tools": body["tools"]} if "tools" in body else {}
    )


def to_anthropic(body):
    if "error" in body:
        return {
            "type": "error",
            "error": {"type": "api_error", "message": body["error"]["message"]},
        }
    (choice,) = body["choices"]
    message, blocks = choice["message"], []
    if thinking := message.get("reasoning_content"):
        blocks.append({"type": "thinking", "thinking": thinking, "signature": "signed"})
    if message["content"]:
        blocks.append({"type": "text", "text": message["content"]})
    blocks += [
        {"type": "tool_use", "id": f"toolu_{number}", "name": name, "input": arguments}
        for number, (name, arguments) in enumerate(_calls(message))
    ]
    usage = body["usage"]
    return {
        "id": "msg_scripted",
        "type": "message",
        "role": "assistant",
        "model": "scripted",
        "content": blocks,
        "stop_reason": _STOP_REASONS.get(choice["finish_reason"], "end_turn"),
        "usage": {
            "input_tokens": usage["prompt_tokens"],
            "output_tokens": usage["completion_tokens"],
        },
    }


def from_ollama(body):
    messages = [{"content": ""} | message for message in body["messages"]]
    return {"messages": messages, "sent": body} | (
        {"tools": body["tools"]} if body.get("tools") else {}
    )


def to_ollama(body):
    if "error" in body:
        return {"error": body["error"]["message"]}
    (choice,) = body["choices"]
    message = choice["message"]
    calls = [{"function": {"name": name, "arguments": given}} for name, given in _calls(message)]
    return {
        "model": "scripted",
        "message": {"role": "assistant", "content": message["content"] or "", "tool_calls": calls},
        "done": True,
        "done_reason": "length" if choice["finish_reason"] == "length" else "stop",
        "prompt_eval_count": body["usage"]["prompt_tokens"],
        "eval_count": body["usage"]["completion_tokens"],
    }


TRANSLATIONS = {
    "/v1/messages": (from_anthropic, to_anthropic),
    "/api/chat": (from_ollama, to_ollama),
}


def _text(content):
    return content if isinstance(content, str) else "".join(b.get("text", "") for b in content)


def _calls(message):
    functions = (call["function"] for call in message.get("tool_calls", ()))
    return [(function["name"], json.loads(function["arguments"])) for function in functions]
