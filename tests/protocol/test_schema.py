import json

import jsonschema
import pytest

from craft_stream.protocol.schema import schema_files
from tests.support.desk import PORTFOLIO, ROOT, check_against_schema


@pytest.mark.parametrize("name", ["message.json", "request.json"])
def test_the_published_schema_is_the_generated_one(name):
    published = json.loads((ROOT / "docs/schema" / name).read_text())
    hint = "run: python -m craft_stream.protocol.schema docs/schema"
    assert published == json.loads(schema_files()[name]), hint
    jsonschema.Draft202012Validator.check_schema(published)


def test_the_schemas_tell_right_from_wrong():
    requests = jsonschema.Draft202012Validator(json.loads(schema_files()["request.json"]))
    assert requests.is_valid({"type": "set_portfolio", "name": "desk", **PORTFOLIO})
    assert not requests.is_valid({"type": "scenarios", "count": 0})
    gap = {"type": "gap", "panel": "main", "reason": "trimmed", "after": 1, "next": 5}
    check_against_schema(gap)
    with pytest.raises(jsonschema.ValidationError):
        check_against_schema(gap | {"next": "5"})
    with pytest.raises(AssertionError):
        check_against_schema(gap | {"undeclared": 1})
