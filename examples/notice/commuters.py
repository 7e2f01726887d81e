"""Rule-based commuters who read a notice. They look for keywords, and no language model is used."""

import random
import re

# What a commuter may need to read before moving a journey, and what they say if it is missing.
NEEDS = {
    r"9[:.]30": "I don't know when off-peak starts.",
    r"\bthird\b|33 ?%|cheaper|\bsave": "Why should I? There is nothing in it for me.",
    r"\bseat": "A later train would be just as packed.",
    r"season": "I have a season ticket, so this can't be meant for me.",
    r"employer|\bboss|manager": "My boss expects me at nine.",
    r"(one|a|per) day a week|once a week|one day|even once": "I couldn't do that every day.",
    r"every (10|ten) min": "I'd be waiting ages for a train at that hour.",
}


def simulate(design, seed):
    """One morning: the share of 60 commuters who move off-peak, and what two of the others say."""
    rng = random.Random(seed)
    moved, comments, mood = 0, [], 0.5 + 0.4 * rng.random()
    for _ in range(60):
        # People read only so far before their train comes.
        read = design["notice"][: int(120 + 380 * rng.random())]
        needs = [need for need in NEEDS if rng.random() < 0.3]
        unmet = [need for need in needs if not re.search(need, read, re.IGNORECASE)]
        is_able, remark = rng.random() < mood, rng.random()
        if not unmet:
            moved += is_able
        elif re.search(need := unmet[int(remark * len(unmet))], design["notice"], re.IGNORECASE):
            comments.append("It was too long. I stopped reading.")
        else:
            comments.append(NEEDS[need])
    return {"moved": 100 * moved / 60, "comments": comments[:2]}
