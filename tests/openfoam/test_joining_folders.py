"""Joining the folders of restarts leaves alone what only looks like a table over time."""

import pytest

from foamrom.openfoam.case.post_processing import join_restart_folders


@pytest.mark.parametrize("text", ["# Time : {0}\n# y Ux\n0 {0}\n1 {0}\n", '["one line", {0}]'])
def test_files_of_one_time_each_are_left(tmp_path, text):
    files = {tmp_path / f"profile/{time}/line.dat": text.format(time) for time in (1, 2)}
    for file, content in files.items():
        file.parent.mkdir(parents=True)
        file.write_text(content)
    join_restart_folders(tmp_path)
    assert {file: file.read_text() for file in tmp_path.glob("*/*/*")} == files
