"""From a column's heading, as someone wrote it, to the standard name of that column."""

import re

# For each standard name, the headings that stand for it, in lower case and without punctuation.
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

# These columns would change the answer, so a reader that does not use one says where its content belongs.
ADVICE_IF_UNUSED = {
    "prior": "give the models' probabilities as prior",
    "count": "from_transitions reads counts",
    "weight": "head it prior in a table, or count in a log",
    "terminated": "list the states that end an episode in terminal",
    "discount": "give it as discount",
    "observation": "put the probabilities of observations in observations.csv",
    "final_reward": "put it in final_rewards.csv",
    "initial": "give it as start",
    "next_model": "put the probabilities that the model changes in switching.csv",
    "allowed": "leave out the rows of an action that is not allowed",
}

# A table of costs that also has one of these is not meant to be solved for the least cost alone.
_GAINS = re.compile(
    "(net|health|expected)?(benefit|utility|utilities|qaly|lifeyear|effect|effectiveness|gain|revenue|income|"
    "profit|payoff|harvest|yield|score)s?"
)

# The columns that tell the time, the surest first. Those that count from an episode's start come before
# those of the calendar.
COUNTER_COLUMNS = ("step", "cycle", "period", "epoch", "timepoint", "time", "t", "stage", "round", "turn")
_CALENDAR_COLUMNS = ("date", "year", "quarter", "month", "week", "day", "season", "visit", "age")
TIME_COLUMNS = (*COUNTER_COLUMNS, *_CALENDAR_COLUMNS)
OTHER_TIME_COLUMNS = TIME_COLUMNS[1:]  # All but "step". These may be mere notes.

_TIME_COLUMN_OF = {word: column for column in TIME_COLUMNS for word in (column, f"{column}s")}
_TIME_COLUMN_OF |= {"yr": "year", "datetime": "date", "timestamp": "date"}

# Words that may stand beside a unit of time, as in "Cycle no." Any other changes the meaning: "time spent".
_FILLER_WORD = re.compile(
    "calendar|census|decision|financial|fiscal|id|idx|index|markov|model|no|nr|num|number|obs|observation|"
    "planning|sample|study|survey"
)

_IN_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")
_MAX_HEADING_LENGTH = 100  # Any line may be tried as a header, so this bounds the work on a long one.


def column_of(heading: str) -> str | None:
    """Return the column that a heading names, whatever its case, punctuation and unit in brackets."""
    bare = without_unit(heading)
    return _COLUMN_OF.get(letters_and_digits(bare)) or _time_column_of(bare)


def without_unit(heading: str) -> str:
    """Return a heading without what it has in brackets."""
    return _IN_BRACKETS.sub("", heading[:_MAX_HEADING_LENGTH])


def is_cost(heading: str) -> bool:
    """Return whether a heading names a column of costs, which are the negatives of rewards."""
    return column_of(heading) == "cost"


def is_gain(heading: str) -> bool:
    """Return whether a heading names something that costs are spent for, such as a benefit."""
    return bool(_GAINS.fullmatch(letters_and_digits(without_unit(heading))))


def letters_and_digits(text: str) -> str:
    """Return text in lower case, without its spaces and punctuation."""
    return re.sub(r"[\W_]", "", text.casefold())


def _time_column_of(heading: str) -> str | None:
    """Return the column of time that a heading such as "Survey year" or "timeMonths" names, if any."""
    spaced = _CAMEL_CASE_BOUNDARY.sub(" ", heading).casefold()
    words = [word for word in re.findall(r"[^\W_]+", spaced) if not _FILLER_WORD.fullmatch(word)]
    if len(words) == 2 and words[0] == "time" and words[1] in _TIME_COLUMN_OF:
        words = words[1:]
    column = _TIME_COLUMN_OF.get("".join(words))
    # Only the plain heading is the step column, which must be in order. "Steps" may be a pedometer's.
    return "period" if column == "step" else column
