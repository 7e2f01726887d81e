"""Othello at equal simulations: 200 games a match, from 100 random openings with sides swapped.

A draw counts as half of a win. The interval is Wilson's over the games. Games are kept in blocks,
so that the benchmark can stop and go on.
"""

import random
import time
from dataclasses import replace

from harness import measured, print_table, where

import simwright as sw
from simwright.problems.othello import board
from simwright.problems.othello.game import othello
from simwright.tools.tree.episodes import play, prior_player, random_player, search_player
from simwright.tools.tree.estimates import estimate_win_draw_loss

DEFAULT_SIMULATIONS, BLOCKS, OPENINGS, OPENING_MOVES = 50, 5, 20, 6
TRAINED, PLAIN = othello(), othello(trained=False)


def search(game, **settings):
    return search_player(sw.TreeSearch(game, **settings), DEFAULT_SIMULATIONS)


def negated(position):
    return -TRAINED.value(position)


def scrambled(position):
    return random.Random(position.mover * 3 + position.opponent).uniform(-1, 1)


PLAYERS = {
    "default, network": search(TRAINED),
    "default, negated value": search(replace(TRAINED, value=negated)),
    "default, random value": search(replace(TRAINED, value=scrambled)),
    "OCBA, network": search(TRAINED, method="ocba", mix=0),
    "UCB, network": search(TRAINED, method="ucb", mix=0),
    "OCBA, rollouts alone": search(PLAIN, method="ocba"),
    "UCB, rollouts alone": search(PLAIN, method="ucb"),
    "OCBA, network, mix 0.5": search(TRAINED, method="ocba", mix=0.5),
    "OCBA, prior and rollouts": search(TRAINED, method="ocba", mix=1),
    "the prior, no search": prior_player(TRAINED),
    "random moves": random_player(PLAIN),
}
MATCHES = [
    ("OCBA, network", "UCB, network"),
    ("OCBA, rollouts alone", "UCB, rollouts alone"),
    ("default, network", "the prior, no search"),
    ("OCBA, network", "the prior, no search"),
    ("OCBA, network", "OCBA, rollouts alone"),
    ("OCBA, network, mix 0.5", "the prior, no search"),
    ("OCBA, prior and rollouts", "the prior, no search"),
    ("default, negated value", "the prior, no search"),
    ("default, random value", "the prior, no search"),
    ("OCBA, prior and rollouts", "OCBA, rollouts alone"),
    ("the prior, no search", "random moves"),
]


def measure(player, rival, block):
    begun, totals = time.process_time(), []
    for seed in range(block * OPENINGS, (block + 1) * OPENINGS):
        dice, start = random.Random(seed), board.START
        for _ in range(OPENING_MOVES):
            start, _ = board.step(start, dice.choice(board.actions(start)))
        game = replace(PLAIN, start=start)
        totals.append(int(play(game, PLAYERS[player], PLAYERS[rival], 2 * seed).total))
        totals.append(-int(play(game, PLAYERS[rival], PLAYERS[player], 2 * seed + 1).total))
    return {"totals": totals, "seconds": round(time.process_time() - begun, 1)}


def main():
    cases = [{"player": p, "rival": r, "block": b} for p, r in MATCHES for b in range(BLOCKS)]
    rows, lines = measured("tree_othello", cases, measure), []
    for player, rival in MATCHES:
        own = where(rows, player=player, rival=rival)
        totals = [total for row in own for total in row["totals"]]
        score = estimate_win_draw_loss(totals)
        rate, low, high = (50 * (1 + end) for end in (score.mean, score.low, score.high))
        counts = ", ".join(str(totals.count(end)) for end in (1, 0, -1))
        seconds = round(sum(row["seconds"] for row in own))
        lines.append([player, rival, counts, f"{rate:.1f}% ({low:.1f} to {high:.1f})", seconds])
    print_table(["Player", "Rival", "Won, drawn, lost", "Win rate (95% interval)", "CPU s"], lines)


if __name__ == "__main__":
    main()
