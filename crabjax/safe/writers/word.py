"""The chapter as a Word file. Captions and citations are fields, which Word can renumber."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_COLOR_INDEX
from docx.image.exceptions import UnrecognizedImageError
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Inches, Length, Pt, RGBColor
from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode

from crabjax.errors import InputError
from crabjax.report.words import SYMBOL
from crabjax.safe.document import (
    CITATION,
    KINDS,
    Block,
    Cell,
    Document,
    Figure,
    Gap,
    Heading,
    Paragraph,
    Prose,
    Table,
)
from crabjax.safe.prose import filled

_WIDTH, _TALLEST = Inches(6.5), Inches(7.9)  # of what a letter page holds beside a caption
_MOST_ROWS_TOGETHER = 16
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_PIECES = re.compile(f"{CITATION.pattern}|{SYMBOL.pattern}")
_STYLES = {"bullet": "List Bullet", "equation": "List Continue", "alert": "Normal", "": "Normal"}
_MARKS = {"strong": "bold", "em": "italic", "s": "strike"}
_SIZES = {
    "Normal": 11,
    "Title": 18,
    "Heading 1": 14,
    "Heading 2": 12,
    "Heading 3": 11,
    "Caption": 10,
}


def word_file(document: Document) -> bytes:
    writer = _Writer(_blank(), document, document.numbers, count(1))
    for block in document.blocks:
        writer.add(block)
    writer.file.save(content := io.BytesIO())
    return content.getvalue()


def _xml(tag: str, inside: str = "", **attributes: object) -> Any:
    given = " ".join(f'w:{name}="{value}"' for name, value in attributes.items())
    return parse_xml(f"<w:{tag} {nsdecls('w')} {given}>{inside}</w:{tag}>")


def _blank() -> Any:
    file = docx.Document()
    page = file.sections[0]
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Inches(1)
    for name, size in _SIZES.items():
        style = file.styles[name]
        style.element.get_or_add_rPr()._remove_rFonts()  # the theme's would override the name
        style.font.name, style.font.size = "Times New Roman", Pt(size)
        style.font.color.rgb, style.font.bold = RGBColor(0, 0, 0), name not in ("Normal", "Caption")
    spacing = file.styles["Normal"].paragraph_format
    spacing.space_after, spacing.line_spacing = Pt(8), 1.05
    file.styles["Caption"].paragraph_format.keep_together = True
    for name, side in (
        ("Table Text", WD_ALIGN_PARAGRAPH.LEFT),
        ("Table Number", WD_ALIGN_PARAGRAPH.RIGHT),
    ):
        style = file.styles.add_style(name, file.styles["Normal"].type)
        style.base_style, style.font.size = file.styles["Normal"], Pt(9)
        spacing = style.paragraph_format
        spacing.space_after, spacing.line_spacing, spacing.alignment = Pt(1), 1, side
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _field(footer, "PAGE", "1")
    file.core_properties.author = file.core_properties.comments = ""
    return file


def _field(paragraph: Any, code: str, shown: str) -> None:
    """In the long form, whose result every reader of the file takes for ordinary text."""
    paragraph.add_run()._r.append(_xml("fldChar", fldCharType="begin"))
    paragraph.add_run()._r.append(_xml("instrText", code))
    paragraph.add_run()._r.append(_xml("fldChar", fldCharType="separate"))
    paragraph.add_run(shown)
    paragraph.add_run()._r.append(_xml("fldChar", fldCharType="end"))


@dataclass
class _Writer:
    file: Any
    document: Document
    numbers: dict[str, int]
    bookmarks: Iterator[int]

    def add(self, block: Block) -> None:
        match block:
            case Heading(text, level, new_page):
                heading = self.file.add_heading(level=level)
                heading.paragraph_format.page_break_before = new_page
                self._text(heading, text)
                if not level:
                    self.file.core_properties.title = heading.text[:255]
            case Paragraph(text, style):
                paragraph = self.file.add_paragraph(style=_STYLES[style])
                self._text(paragraph, text, bold=style == "alert" or None)
                for run in paragraph.runs if style == "alert" else ():
                    run.font.color.rgb = RGBColor(0xB0, 0x30, 0x00)
            case Gap():
                self._cell(self.file.add_paragraph(), block)
            case Prose(source):
                parser = MarkdownIt("commonmark", {"html": False}).enable(
                    ["table", "strikethrough"]
                )
                self._prose(block, SyntaxTreeNode(parser.parse(source)))
            case Table(printed=True):
                above = self._caption(block.label, block.caption).paragraph_format
                above.keep_with_next, above.space_after = True, Pt(4)
                self._grid(block)
            case Figure(plot, caption):
                paragraph = self.file.add_paragraph()
                paragraph.paragraph_format.keep_with_next = True
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
                _picture(paragraph, io.BytesIO(self.document.images[plot.name]), caption)
                self._caption(block.label, caption).paragraph_format.space_after = Pt(20)

    def _text(self, paragraph: Any, text: str, **font: bool | None) -> None:
        def put(piece: str, **more: bool) -> None:
            run = paragraph.add_run(_NOT_IN_XML.sub("", piece)) if piece else None
            for name, value in (font | more).items() if run else ():
                setattr(run.font, name, value)  # type: ignore[union-attr]

        end = 0
        for found in _PIECES.finditer(text):
            put(text[end : found.start()])
            if found[1] in self.numbers:
                _field(paragraph, f"REF {self._bookmark(found[1])} \\h", self._numbered(found[1]))
            elif found[2]:
                put(found[2])
                put(found[3], subscript=True)
            end = found.end()
        put(text[end:])

    def _cell(self, paragraph: Any, cell: Cell, **font: bool) -> None:
        self._text(paragraph, str(cell), **font)
        for run in paragraph.runs if isinstance(cell, Gap) else ():
            run.font.highlight_color = WD_COLOR_INDEX.YELLOW

    def _numbered(self, label: str) -> str:
        return f"{KINDS[label[:3]]} {self.numbers[label]}"

    def _bookmark(self, label: str) -> str:
        return f"_Ref_{label[:3]}_{self.numbers[label]}"

    def _caption(self, label: str, text: str) -> Any:
        paragraph, kind = self.file.add_paragraph(style="Caption"), KINDS[label[:3]]
        paragraph._p.append(
            _xml("bookmarkStart", id=(mark := next(self.bookmarks)), name=self._bookmark(label))
        )
        paragraph.add_run(f"{kind} ")
        _field(paragraph, f"SEQ {kind} \\* ARABIC", str(self.numbers[label]))
        paragraph._p.append(_xml("bookmarkEnd", id=mark))
        self._text(paragraph, f". {text}")
        return paragraph

    def _grid(self, table: Table) -> None:
        """Ruled above, below and under its headings, which every page repeats."""
        lines: Sequence[Sequence[Cell]] = [list(table.columns), *table.rows]
        grid = self.file.add_table(len(lines), len(table.columns))
        grid.autofit, widths = False, [Length(round(share * _WIDTH)) for share in table.shares]
        for column, width in zip(grid.columns, widths, strict=True):
            column.width = width
        styles = [
            self.file.styles["Table Number" if n else "Table Text"].style_id for n in table.numeric
        ]
        for place, (row, cells) in enumerate(zip(grid.rows, lines, strict=True)):
            row._tr.get_or_add_trPr().extend(
                [_xml("cantSplit"), *[_xml("tblHeader")] * (not place)]
            )
            sides = ("top", "bottom") if not place else ("bottom",) * (place == len(lines) - 1)
            rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
            together = place < (len(lines) - 1 if len(lines) <= _MOST_ROWS_TOGETHER else 3)
            for box, cell, style, width in zip(row.cells, cells, styles, widths, strict=True):
                box.width, paragraph = width, box.paragraphs[0]
                box._tc.tcPr.extend([_xml("tcBorders", rules)] if rules else [])
                box._tc.tcPr.extend([_xml("vAlign", val="bottom")] if not place else [])
                paragraph._p.style = style  # looking one up by name takes most of the time
                paragraph.paragraph_format.keep_with_next = together or None
                self._cell(paragraph, cell, **({} if place else {"bold": True}))
        self.file.add_paragraph().paragraph_format.space_after = Pt(2)

    def _prose(self, prose: Prose, node: SyntaxTreeNode, marker: str = "", depth: int = 0) -> None:
        """A list's marker is written out, so that each list counts from its own start."""
        for child in node.children:
            if child.type.endswith("_list"):
                for n, item in enumerate(child.children, int(child.attrs.get("start", 1))):
                    self._prose(
                        prose, item, f"{n}.\t" if child.type == "ordered_list" else "•\t", depth + 1
                    )
            elif child.type == "blockquote":
                self._prose(prose, child, "", depth + 1)
            elif child.type == "table":
                rows = [row for part in child.children for row in part.children]
                head, *body = ([_plain(prose, cell) for cell in row.children] for row in rows)
                names = [name + "\u200b" * head[:i].count(name) for i, name in enumerate(head)]
                self._grid(
                    Table("", "", {name: [row[i] for row in body] for i, name in enumerate(names)})
                )
            elif child.type == "heading":
                self._inline(prose, child, self.file.add_heading(level=int(child.tag[1])))
            else:
                paragraph = self.file.add_paragraph(marker)
                if depth:
                    paragraph.paragraph_format.left_indent = Inches(0.3 * depth)
                    paragraph.paragraph_format.first_line_indent = Inches(-0.3 * bool(marker))
                self._inline(prose, child, paragraph)
            marker = ""

    def _inline(self, prose: Prose, node: SyntaxTreeNode, paragraph: Any, **font: bool) -> None:
        if node.type == "image":
            file = prose.folder / MarkdownIt().normalizeLinkText(str(node.attrs["src"]))
            try:
                _picture(paragraph, str(file), node.content)
            except (OSError, UnrecognizedImageError):
                raise InputError(
                    f"{file} is named in the prose, but is not a PNG or JPEG file."
                ) from None
            paragraph.add_run("\n" * bool(node.content))
        if node.type in ("softbreak", "hardbreak"):
            paragraph.add_run(" " if node.type == "softbreak" else "\n")
        elif not node.children:
            text = filled(node.content.rstrip("\n"), prose.quotes)
            for place, piece in enumerate(re.split(r"(~[^~\s]+~|\^[^^\s]+\^)", text)):
                shift = (
                    {"subscript" if piece[0] == "~" else "superscript": True} if place % 2 else {}
                )
                self._text(paragraph, piece[1:-1] if shift else piece, **font | shift)
        for child in node.children:
            self._inline(
                prose,
                child,
                paragraph,
                **font | ({_MARKS[node.type]: True} if node.type in _MARKS else {}),
            )
        if node.type == "link" and node.attrs["href"] != _plain(prose, node):
            paragraph.add_run(f" ({node.attrs['href']})")


def _plain(prose: Prose, node: SyntaxTreeNode) -> str:
    texts = (one.content for one in node.walk() if one.type in ("text", "code_inline"))
    return filled("".join(texts), prose.quotes)


def _picture(paragraph: Any, source: str | io.BytesIO, description: str) -> None:
    shape = paragraph.add_run().add_picture(source)
    scale = min(_WIDTH / shape.width, _TALLEST / shape.height, 1)
    shape.width, shape.height = round(shape.width * scale), round(shape.height * scale)
    shape._inline.docPr.set("descr", _NOT_IN_XML.sub("", description))
