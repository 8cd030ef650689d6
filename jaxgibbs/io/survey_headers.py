"""Recognise the headers of several rows that survey tools export."""

import re
from itertools import pairwise, zip_longest
from typing import NamedTuple

from jaxgibbs.io.spelling import is_number

_IMPORT_ID = re.compile(r"""\{\s*["']*ImportId["']*\s*:""", re.I)
_QUALTRICS_FIELDS = {
    *("startdate", "enddate", "recordeddate", "responseid", "ipaddress", "progress", "finished"),
    *("durationinseconds", "distributionchannel", "userlanguage", "responseset"),
}
_ONE_ANSWER = ("", "response", "openendedresponse")
_MOST_ROWS_ABOVE = 10


class SurveyHeader(NamedTuple):
    tool: str
    names: list[str]
    questions: list[str]
    first: int  # its first and last rows, as places in the list of rows
    last: int


def find_survey_header(rows: list[list[str]]) -> SurveyHeader | None:
    """`rows` are the first that are not blank, with their cells stripped."""
    rows = rows[:_MOST_ROWS_ABOVE]
    for i, row in enumerate(rows[1:], start=1):
        if sum(bool(_IMPORT_ID.match(cell)) for cell in row) >= max(1, sum(map(bool, row)) / 3):
            first = max(i - 2, 0)
            return SurveyHeader("Qualtrics", rows[first], rows[i - 1] if i > 1 else [], first, i)
    for i, (upper, lower) in enumerate(pairwise(rows)):
        if _is_qualtrics(upper, lower):
            return SurveyHeader("Qualtrics", upper, lower, i, i + 1)
        if _is_surveymonkey(upper, lower):
            names = _joined_names(upper, lower)
            return SurveyHeader("SurveyMonkey", names, [], i, i + 1)
    return None


def _key(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())


def _is_qualtrics(names: list[str], texts: list[str]) -> bool:
    """Its own fields are spelled out under their names, which older exports give as V1, V2, ..."""
    if any(map(is_number, texts)):
        return False
    return any(
        _key(text) in _QUALTRICS_FIELDS - {"finished", "progress"}
        and (_key(name) == _key(text) or (name, text) == ("V1", "ResponseID"))
        for name, text in zip(names, texts, strict=False)
    )


def _is_surveymonkey(questions: list[str], choices: list[str]) -> bool:
    """Every respondent has an ID, so a row without one under these names is no respondent."""
    fields = list(map(_key, questions[:2]))
    return (
        fields[0] == "respondentid"
        and not any(choices[: 1 + ("collectorid" in fields)])
        and ("collectorid" in fields or any(_key(c) in _ONE_ANSWER[1:] for c in choices))
    )


def _joined_names(questions: list[str], choices: list[str]) -> list[str]:
    """A question of several columns is written over the first only."""
    names, question = [], ""
    for written, choice in zip_longest(questions, choices, fillvalue=""):
        question = written or question
        names.append(written if _key(choice) in _ONE_ANSWER else f"{question} - {choice}")
    return names
