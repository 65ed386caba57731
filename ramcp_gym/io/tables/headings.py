"""What a column's heading means."""

import re

_SPELLINGS = {
    "model": ("model", "idoutcome", "frommodel"),
    "state": ("state", "idstatefrom", "idstate"),
    "action": ("action", "idaction"),
    "next_state": ("nextstate", "idstateto"),
    "probability": ("probability",),
    "reward": ("reward",),
    "cost": ("cost",),
    "parameter": ("parameter",),
    "value": ("value",),
    "prior": (
        "prior",
        "priors",
        "priorprobability",
        "priorprob",
        "priorweight",
        "modelprior",
        "modelprobability",
        "modelweight",
        "credence",
        "belief",
    ),
    "count": ("count", "counts", "n", "freq", "frequency", "times", "occurrences", "nobs", "ncount"),
    "weight": ("weight", "weights", "sampleweight"),
    "terminated": (
        "terminated",
        "terminal",
        "terminals",
        "done",
        "dones",
        "isterminal",
        "isdone",
        "isterminated",
        "ended",
        "absorbing",
    ),
    "discount": ("discount", "gamma", "discountfactor", "discountrate"),
    "step": ("step", "timestep"),
    "final_reward": ("finalreward", "finalrewards", "terminalreward", "terminalvalue", "salvage"),
    "initial": ("initial", "initialprobability", "initialprob", "startprobability", "startprob"),
    "observation": ("observation", "obs"),
    "next_model": ("nextmodel", "tomodel"),
    "allowed": ("allowed", "legal", "feasible", "available"),
}
_COLUMN_OF = {spelling: column for column, spellings in _SPELLINGS.items() for spelling in spellings}
MATTERING = {  # columns that would change the answer, and where their content belongs
    "prior": "give the models' chances as prior",
    "count": "from_transitions reads counts",
    "weight": "head it prior in a table, or count in a log",
    "terminated": "list the states that end an episode in terminal",
    "discount": "give it as discount",
    "observation": "put the chances of observations in observations.csv",
    "final_reward": "put it in final_rewards.csv",
    "initial": "give it as start",
    "next_model": "put the chances that the model changes in switching.csv",
    "allowed": "leave out the rows of an action that is not allowed",
}

# Columns that tell the time, the surest first. Those that count from an episode's start come before those
# of the calendar.
COUNTERS = ("step", "cycle", "period", "epoch", "timepoint", "time", "t", "stage", "round", "turn")
TIME_COLUMNS = (*COUNTERS, "date", "year", "quarter", "month", "week", "day", "season", "visit", "age")
_TIME_WORDS = {word: column for column in TIME_COLUMNS for word in (column, f"{column}s")}
_TIME_WORDS |= {"yr": "year", "datetime": "date", "timestamp": "date"}
# Words that may stand beside the unit, as in "Cycle no." Any other word changes the meaning: "time spent".
_FILLERS = re.compile(
    "calendar|census|decision|financial|fiscal|id|idx|index|markov|model|no|nr|num|number|obs|observation|"
    "planning|sample|study|survey"
)


def column_of(heading: str) -> str | None:
    """Return the column that a heading names, whatever its case, punctuation and unit in brackets."""
    bare = re.sub(r"\(.*\)|\[.*\]", "", heading[:100])
    return _COLUMN_OF.get(re.sub(r"[\W_]", "", bare.casefold())) or _time_column_of(bare)


def _time_column_of(heading: str) -> str | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold()
    words = [word for word in re.findall(r"[^\W_]+", spaced) if not _FILLERS.fullmatch(word)]
    if len(words) == 2 and words[0] == "time" and words[1] in _TIME_WORDS:
        words = words[1:]
    column = _TIME_WORDS.get("".join(words))
    # Only the plain heading is the step column, which must be in order. "Steps" may be a pedometer's.
    return "period" if column == "step" else column


def is_cost(heading: str) -> bool:
    return column_of(heading) == "cost"
