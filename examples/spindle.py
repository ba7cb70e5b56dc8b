"""Huh and Nam (2004): four observers for a spindle drive, and the one with the least condition number."""

from pathlib import Path

import symobs

system = symobs.load(Path(__file__).with_name("spindle.sys"))
# The load's bearing has less damping, and its inertia has changed.
worn = symobs.parse("""
A = [-22.5 250 0 -2000; -187.5 -500 0 0; 0 0 -46.4 6000; 250 0 -580 0]
B = [0; 1; 0; 0]
C = [1 0 0 0; 0 0 1 0; 0 0 0 1]
""")
second = "[-2274.6 -848.8 -3358.9; -1270 -331.4 -640.5; 9330 3271.1 11290; -683 -928.1 -479]"
fourth = "[-977.4 -2208.1 -5814; 1621.4 3974.6 6865.2; 11.6 313.9 6054.9; 429.7 -189.9 1181]"
observers = {
    "1: singular": symobs.design(system, vectors="singular"),
    "2: arbitrary": symobs.design(system, gain=second),
    "3: measure": symobs.design(system, vectors="measure", weights=[0.7, 0.1, 0.1, 0.1]),
    "4: arbitrary": symobs.design(system, gain=fourth),
    "optimal": symobs.design(system, vectors="optimal", gain_weight=0.01),
}
comparison = symobs.compare(observers, true_plant=worn)
print(comparison)
symobs.plot(comparison, "spindle.png")
