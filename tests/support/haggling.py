"""A scripted model for conversations about a price, whose every reply is fixed by its prompt."""

import re
import zlib

from support.scripted_server import prompt_of


def scripted_turn(prompt):
    """It mostly makes offers. Now and then it accepts, leaves, or gives a reply that is refused."""
    draw = zlib.crc32(prompt.encode())
    if draw % 7 == 0:
        return {"move": "accept", "price": 149.5, "message": "Done, at my price."}
    if draw % 7 == 1 and '"accept" accepts' in prompt:
        return {"move": "accept", "reason": "scripted"}
    if draw % 17 == 2:
        return {"move": "leave", "reason": "scripted"}
    speaker = re.search(r"You are (\w+), in a conversation", prompt)[1]
    words = f"This is {speaker}, with remark {draw}."
    return {"move": "offer", "price": 30 + draw % 5000 / 100, "message": words}


def scripted_haggler(body):
    return scripted_turn(prompt_of(body))
