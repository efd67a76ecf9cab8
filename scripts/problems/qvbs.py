"""Problems of the Quantitative Verification Benchmark Set, whose files are not in this project."""

from pathlib import Path
from typing import Any

# Each file, its constants, and a property.
PROBLEMS = [
    ("consensus.4.prism", "K=4", 'Pmin=? [F "finished"&"all_coins_equal_1"]'),
    ("consensus.4.prism", "K=4", 'Pmax=? [F "finished"&!"agree"]'),
    ("consensus.4.prism", "K=4", 'R{"steps"}max=? [F "finished"]'),
    ("consensus.4.prism", "K=4", 'R{"steps"}min=? [F "finished"]'),
    ("consensus.6.prism", "K=2", 'R{"steps"}max=? [F "finished"]'),
    ("csma.2-6.prism", "", 'R{"time"}max=? [F "all_delivered"]'),
    ("csma.3-2.prism", "", 'R{"time"}min=? [F "all_delivered"]'),
    ("wlan.2.prism", "COL=0", 'R{"cost"}max=? [F s1=12 & s2=12]'),
    ("wlan.4.prism", "COL=0", 'R{"cost"}min=? [F s1=12 & s2=12]'),
    ("firewire.false.prism", "delay=36,deadline=200", 'R{"time"}max=? [F "done"]'),
    ("zeroconf.prism", "N=1000,K=2,reset=false", "Pmax=? [F (l=4 & ip=1)]"),
    ("zeroconf.prism", "N=20,K=2,reset=false", "Pmin=? [F (l=4 & ip=1)]"),
    ("eajs.3.prism", "energy_capacity=150", 'R{"utilityLocal"}max=? [F emptyBattery]'),
    ("resource-gathering.pm", "B=400,GOLD_TO_COLLECT=30,GEM_TO_COLLECT=30", 'Tmin=? [F "success"]'),
    ("haddad-monmege.pm", "N=20,p=0.7", 'Pmax=? [F "Target"]'),
]


def built(path: Path, constants: str, text: str) -> tuple[Any, Any]:
    """Storm's model, and the property."""
    import stormpy

    program = stormpy.parse_prism_program(str(path))
    properties = stormpy.parse_properties(text, program)
    if constants:
        program, properties = stormpy.instantiate_constants(program, constants, properties)
    return stormpy.build_model(program, properties), properties[0]
