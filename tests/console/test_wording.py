import ast
from pathlib import Path

from autotuner import workflow
from autotuner.console.run_views import health
from autotuner.console.wording import for_page
from autotuner.health import Health


def messages_in(node):
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "x" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):  # a docstring
        for child in ast.iter_child_nodes(node):
            yield from messages_in(child)


def test_advice_to_recover_names_buttons_however_the_workflow_words_it():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in Path(workflow.__file__).parent.glob("*.py")]
    advice = [for_page(text) for tree in trees for text in messages_in(tree) if "`autotuner recover" in text]
    assert advice
    assert [text for text in advice if "`" in text or "--" in text] == []


def test_advice_on_faults_comes_first_and_healthy_loops_share_theirs():
    verdicts = {"a": "healthy", "b": "manual", "c": "healthy", "d": "oscillating"}
    advice = health([Health(loop, verdict, advice=verdict) for loop, verdict in verdicts.items()], [])["advice"]
    assert [(one["tone"], one["loops"]) for one in advice] == [
        ("caution", ["d"]),
        ("open", ["b"]),
        ("good", ["a", "c"]),
    ]
