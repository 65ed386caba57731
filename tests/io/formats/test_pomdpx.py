"""The POMDPX format, against tables that are worked out by hand."""

import io
import itertools
import math
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import truth

import ramcp_gym as rg


def factor(name, parents, body, kind="TBL"):
    tag, table = ("Func", "ValueTable") if name.startswith("pay") else ("CondProb", "ProbTable")
    if kind == "TBL":
        body = "".join(f"<Entry><Instance>{i}</Instance><{table}>{t}</{table}></Entry>" for i, t in body)
    parameter = f'<Parameter type="{kind}">{body}</Parameter>'
    return f"<{tag}><Var>{name}</Var><Parent>{parents}</Parent>{parameter}</{tag}>"


def node(variable, **edges):
    return (
        f'<Node var="{variable}">'
        + "".join(f'<Edge val="{v}">{b}</Edge>' for v, b in edges.items())
        + "</Node>"
    )


GROWTH = [
    ("* * * *", 0.5),
    ("* - lo -", "0.9 0.1 0.4 0.6"),
    ("a1 wet * lo", 0),
    ("a1 wet * hi", 1),
    ("a0 dry hi -", "uniform"),
]
DIAGRAM = "<DAG>" + node(
    "act",
    a0='<SubDAG type="persistent" var="y1"/>',
    a1=node(
        "y0",
        s0='<SubDAG type="uniform" var="y1"/>',
        s1='<SubDAG type="deterministic" var="y1" val="s2"/>',
        s2='<SubDAG type="template" idref="t"/>',
    ),
)
TEMPLATE = node("y1", s0="<Terminal>0.3</Terminal>", s1="<Terminal>0.7</Terminal>")
DIAGRAM += f'</DAG><SubDAGTemplate id="t">{TEMPLATE}</SubDAGTemplate>'
DOCUMENT = f"""<?xml version="1.0"?><pomdpx><Discount>0.9</Discount><Variable>
<StateVar vnamePrev="x0" vnameCurr="x1" fullyObs="true"><ValueEnum>lo hi</ValueEnum></StateVar>
<StateVar vnamePrev="m0" vnameCurr="m1"><ValueEnum>dry wet</ValueEnum></StateVar>
<StateVar vnamePrev="y0" vnameCurr="y1" fullyObs="true"><NumValues>3</NumValues></StateVar>
<ObsVar vname="o"><NumValues>2</NumValues></ObsVar><ActionVar vname="act"><NumValues>2</NumValues></ActionVar>
<RewardVar vname="pay"/></Variable><InitialStateBelief>
{factor("x0", "null", [("hi", 1)])}{factor("y0", "null", [("-", "uniform")])}
{factor("m0", "null", [("-", "0.2 0.8")])}
</InitialStateBelief><StateTransitionFunction>
{factor("x1", "act m0 x0", GROWTH)}{factor("y1", "act y0", DIAGRAM, "DD")}
{factor("m1", "m0", [("- -", "identity")])}
</StateTransitionFunction><ObsFunction>{factor("o", "m1 x1", [("* - -", "0.3 0.7 1 0")])}</ObsFunction>
<RewardFunction>{factor("pay", "act", [("a1", -1)])}{factor("pay", "m0 x1", [("- hi", "5 7")])}
</RewardFunction></pomdpx>"""


def load(text=DOCUMENT, **options):
    return rg.load_problem(io.StringIO(text), **options)


def test_every_construct_against_tables_by_hand():
    x = {
        (0, 0): [[0.9, 0.1], [0.5, 0.5]],
        (0, 1): [[0.9, 0.1], [0.5, 0.5]],
        (1, 0): [[0.4, 0.6], [0.5, 0.5]],
        (1, 1): [[0, 1], [0, 1]],
    }
    y = [np.eye(3), [[1 / 3] * 3, [0, 0, 1], [0.3, 0.7, 0]]]
    problem = load()
    transitions, rewards = problem.to_arrays()
    for model, action in itertools.product(range(2), repeat=2):
        expected = np.kron(x[model, action], y[action])
        np.testing.assert_allclose(transitions[model, :, action], expected)
        np.testing.assert_allclose(
            rewards[model, :, action], (expected > 0) * (np.repeat([0, 5 + 2 * model], 3) - action)
        )
    assert (problem.model_names, problem.state_names[4], problem.action_names) == (
        ("dry", "wet"),
        "hi s1",
        ("a0", "a1"),
    )
    assert (problem.horizon, problem.discount, problem.prior.tolist()) == (
        math.inf,
        0.9,
        pytest.approx([0.2, 0.8]),
    )
    assert problem.start == pytest.approx([0, 0, 0, 1 / 3, 1 / 3, 1 / 3])


def test_an_informative_observation_joins_the_state():
    problem = load(DOCUMENT.replace("* - -", "- * -"), horizon=2)
    assert problem.state_names[:3] == ("lo s0 none", "lo s0 o0", "lo s0 o1")
    assert problem.transition("dry", "hi s1 none", "a0")[
        problem.state_names.index("lo s1 o1")
    ] == pytest.approx(0.35)
    assert problem.transition("wet", "hi s1 o0", "a0")[problem.state_names.index("lo s1 o1")] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("?><pomdpx>", '?><!DOCTYPE pomdpx [<!ENTITY a "b">]><pomdpx>', "declares entities"),
        ("<NumValues>3<", "<NumValues>3000000000000<", "product of its variables is too large"),
        ("0.9 0.1 0.4 0.6", "0.9 0.1 0.4", "x1, entry 2: 3 numbers stand where 4"),
        ("0.9 0.1 0.4 0.6", "0.9 0.3 0.4 0.6", r"given \(a0 dry lo\) sum to 1.2"),
        ("a1 wet * lo", "a1 damp * lo", "'damp' is not a value of m0"),
        ("<Terminal>0.3</Terminal>", '<SubDAG type="template" idref="t"/>', "leads back to itself"),
        ("</Variable>", "", "not well-formed"),
        (
            DOCUMENT,
            "discount: 0.9\nvalues: reward\nstates: 2\nactions: 2\nobservations: 2\n",
            r"given \(0 0\) sum to 0",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_the_cause(old, new, message):
    with pytest.raises(ValueError, match=message):
        load(DOCUMENT.replace(old, new))


@pytest.mark.parametrize("seed", range(8))
def test_a_written_file_has_the_same_optimum(seed, tmp_path):
    case = replace(truth.random_case(seed), discount=0.9)
    names = [f"<{'a b' * place}&" for place in range(len(case.prior))]
    with pytest.warns(UserWarning, match=f"infinite-horizon problem; load it with horizon={case.horizon}"):
        rg.save_problem(rg.Problem(**vars(case), model_names=names, final_rewards=0), tmp_path / "p.pomdpx")
    reference = truth.metric("cvar", case.prior)
    plan = rg.Exact().plan(rg.load_problem(tmp_path / "p.pomdpx", horizon=case.horizon), reference.risk)
    assert plan.value == pytest.approx(truth.optimum(case, reference), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "least", "gap"),
    [
        ("gouldian4_alt", 85.06, 0.06),
        ("gouldian2Exp", 75.3275, 1.5e-4),
        ("biocontrol_agents_100_4_4", -0.6216, 1e-4),
    ],
)
def test_the_published_problems(public_data, name, least, gap):
    plan = rg.Anytime(None, gap).plan(
        rg.load_problem(public_data / "pomdpx" / f"{name}.pomdpx"), rg.Expectation(), 0
    )
    assert least <= plan.value <= plan.upper_bound <= plan.value + gap


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("<Description>", "<Description>p < 0.05 & <b>rising&nbsp;", "utf-8"),
        ("<pomdpx ", "<!-- one -- two -->\n<pomdpx xsi:schemaLocation='x' id='twice' ", "utf-8"),
        ("</pomdpx>", "</pomdpx>\nwritten by a tool", "utf-8"),
        ('"UTF-8"', '"Shift_JIS"', "shift_jis"),
        ('"UTF-8"', '"GBK"', "gbk"),
    ],
)
def test_files_as_tools_write_them(pests, old, new, encoding, tmp_path):
    named = rg.Problem(*pests.to_arrays(), horizon=math.inf, discount=0.9, model_names=["森林", "山"])
    rg.save_problem(named, path := tmp_path / "p.pomdpx")
    path.write_bytes(path.read_text("utf-8").replace(old, new).encode(encoding))
    assert rg.load_problem(path).model_names == ("森林", "山")


def test_a_seen_variable_may_be_left_out_of_the_initial_belief():
    text = DOCUMENT.replace(factor("x0", "null", [("hi", 1)]), "")
    problem = load(text, start="lo s2")
    assert problem.start.tolist() == [0, 0, 1, 0, 0, 0]
    assert problem.prior == pytest.approx([0.2, 0.8])
    with pytest.warns(UserWarning, match="gives x0, so its values are equally likely"):
        assert load(text).start == pytest.approx([1 / 6] * 6)


def test_a_hidden_variable_needs_an_initial_belief_or_an_argument():
    text = DOCUMENT.replace(factor("m0", "null", [("-", "0.2 0.8")]), "")
    assert load(text, prior=[1, 0]).prior.tolist() == [1, 0]
    with pytest.raises(ValueError, match="gives m0; add one, or give prior"):
        load(text)


def test_elements_that_are_not_read_get_a_word():
    extra = f"<TerminalStateRewardFunction>{factor('pay', 'x0', [('hi', 9)])}</TerminalStateRewardFunction>"
    with pytest.warns(UserWarning, match="section TerminalStateRewardFunction"):
        load(DOCUMENT.replace("</pomdpx>", f"{extra}</pomdpx>"))
    with pytest.raises(ValueError, match="holds Entry, not entry"):
        load(DOCUMENT.replace("Entry>", "entry>"))


def test_a_written_observation_depends_only_on_values_after_the_step(tmp_path):
    settings = {
        "discount": 0.8,
        "observations": [[[[0.95, 0.05]]], [[[0.3, 0.7]]]],
        "switching": [[0.2, 0.8], [0.7, 0.3]],
    }
    problem = rg.Problem(np.ones((2, 1, 2, 1)), [[[1, 0]], [[0, 1]]], horizon=math.inf, **settings)
    with pytest.warns(UserWarning, match="keeps their mean"):
        rg.save_problem(problem, tmp_path / "p.pomdpx")
    root = ElementTree.parse(tmp_path / "p.pomdpx").getroot()
    after = {variable.get("vnameCurr") for variable in root.iter("StateVar")}
    assert set(root.findtext("ObsFunction/CondProb/Parent").split()) <= {"action", *after}
    again = rg.load_problem(tmp_path / "p.pomdpx", horizon=3)
    wanted = rg.Exact().plan(problem.replace(horizon=3), rg.Expectation()).value
    assert rg.Exact().plan(again, rg.Expectation()).value == pytest.approx(wanted)
