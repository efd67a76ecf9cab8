from importlib import metadata

from scripts.lowest_versions import GROUPS, ROOT


def test_the_check_of_the_lowest_versions_covers_every_extra():
    extras = set(metadata.metadata("gpmd-agent").get_all("Provides-Extra")) - {"dev"}
    assert extras and extras <= {extra for group in GROUPS for extra in group.split(",")}


def test_the_tests_that_it_names_exist():
    named = [test for tests in GROUPS.values() for test in tests if not test.startswith("--")]
    assert [test for test in named if not (ROOT / test.partition("::")[0]).exists()] == []
