"""The report: one self-contained web page about a decision, for a reader who does not code.

"The report" in docs/analysis.md describes the page. It is made in three stages:

1. `study` does all the planning, with `belief_map` for the policy map, and `outlook` for the forecast and the
   comparison.
2. `content`, `first_action_table` and `outlook_tables` turn the results into the page's tables and sentences,
   with `wording` for numbers and risk metrics. `pictures` draws the plots.
3. `writer` fills the Jinja template `report.html` with those.

The page defines each technical term where it first uses it, and says "caution" for risk aversion.
"""

from ramcp_gym.page.writer import write_report

__all__ = ["write_report"]
