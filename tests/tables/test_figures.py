"""Charts beside tables in one file."""

import io
import zipfile

import docx
import pytest

import svypolars as sv
from tests.samples import design


def test_a_document_and_a_page_hold_charts_under_their_captions(people, tmp_path):
    means = design(people).group_by("g").mean("y")
    parts = {"Table": means, 'A "wide" <figure>': sv.plot_estimates(means).properties(width=1200)}
    sv.save_tables(parts, tmp_path / "paper.docx")
    document = docx.Document(tmp_path / "paper.docx")
    (picture,), page = document.inline_shapes, document.sections[0]
    assert 0.9 < picture.width / (page.page_width - page.left_margin - page.right_margin) <= 1
    assert document.paragraphs[-2].text == 'A "wide" <figure>'
    with zipfile.ZipFile(io.BytesIO((tmp_path / "paper.docx").read_bytes())) as archive:
        assert archive.read("word/media/image1.png").startswith(b"\x89PNG")
    sv.save_tables(parts, tmp_path / "paper.html")
    assert '<img alt="A &quot;wide&quot; &lt;figure&gt;"' in (tmp_path / "paper.html").read_text(encoding="utf-8")
    with pytest.raises(sv.SurveyError, match="Charts go only"):
        sv.save_tables(parts, tmp_path / "paper.xlsx")
