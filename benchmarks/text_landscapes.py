"""Made-up tasks for a search over texts, each with a scripted proposer. No model is involved.

A text is a list of numbered sentences. Each landscape knows a text's true expected score, scores it
on a case with fresh noise, and revises it from the feedback of a few cases. A case has its own
difficulty, which every text shares. All that a landscape hides is drawn from its seed.
"""

import math
import random


def sentences(text):
    return [int(word) for word in text.split()[1:]]


def text_of(numbers):
    return " ".join(["Rules:", *map(str, numbers)])


class Landscape:
    start = "Rules:"

    def __init__(self, seed, noise):
        self.seed, self.noise = seed, noise
        self.scoring, self.writing = (random.Random(f"{seed}/{part}") for part in "sw")

    def hidden(self, *path):
        return random.Random(f"{self.seed}/{path}")

    def score(self, text, case):
        """Return a score, and the feedback that goes with it."""
        difficulty = self.hidden("case", case).gauss(0, 1)
        return self.true(text) + difficulty + self.scoring.gauss(0, self.noise), ""


class Checklist(Landscape):
    """Of 30 sentences, 10 help and 20 do harm. Feedback sometimes names one that is missing."""

    def __init__(self, seed, noise):
        super().__init__(seed, noise)
        rng = self.hidden("weights")
        self.weights = [rng.uniform(0.1, 0.9) * (1 if n < 10 else -1) for n in range(30)]

    def true(self, text):
        return sum(self.weights[n] for n in sentences(text))

    def score(self, text, case):
        needed = self.hidden("needs", case).randrange(60)
        is_missing = needed < 10 and needed not in sentences(text)
        return super().score(text, case)[0], str(needed) if is_missing else ""

    def revise(self, text, feedback):
        named = [int(each) for each in feedback if each]
        changed = self.writing.choice(named) if named else self.writing.randrange(30)
        return text_of(sorted({*sentences(text)} ^ {changed}))


class Walk(Landscape):
    """Each revision is a random step, which is more often down the better the text already is."""

    def step(self, level, rng):
        return rng.gauss(-0.1 - 0.1 * level, 0.5)

    def true(self, text):
        level = 0.0
        for number in sentences(text):
            level += self.step(level, self.hidden("step", number))
        return level

    def revise(self, text, feedback):
        return text_of([*sentences(text), self.writing.randrange(10**6)])


class Jumps(Walk):
    """One revision in ten gains 1.5, one in ten loses 3, and the rest change next to nothing."""

    def step(self, level, rng):
        return rng.choice([1.5, -3, *[rng.gauss(-0.05, 0.05)] * 8])


class PassOrFail(Checklist):
    """A case passes if the text has the sentence for its topic. Noise is the chance of a fluke.

    Each sentence that belongs to no topic spoils a tenth of the passes. A failure's feedback names
    the topic, and the proposer acts on it half of the time.
    """

    def chance(self, numbers, topic):
        covered = (topic in numbers) * 0.9 ** sum(n >= 10 for n in numbers)
        return self.noise + (1 - 2 * self.noise) * covered

    def true(self, text):
        return math.fsum(self.chance(sentences(text), topic) for topic in range(10)) / 10

    def score(self, text, case):
        topic = self.hidden("topic", case).randrange(10)
        passed = self.scoring.random() < self.chance(sentences(text), topic)
        return float(passed), "" if passed else str(topic)

    def revise(self, text, feedback):
        return super().revise(text, feedback if self.writing.random() < 0.5 else [])


# Each landscape, with a low and a high level of noise.
LANDSCAPES = {
    "checklist": (Checklist, (0.3, 1.5)),
    "walk": (Walk, (0.3, 1.5)),
    "jumps": (Jumps, (0.3, 1.5)),
    "pass or fail": (PassOrFail, (0.03, 0.2)),
}
