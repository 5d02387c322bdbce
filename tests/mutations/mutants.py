"""Small changes to the package's arithmetic, read from its syntax trees so that they follow the code as it moves."""

import ast
import copy
import random
from dataclasses import dataclass

# Every other folder of the package holds formulas.
NOT_FORMULAS = {"charts", "cli", "designs", "engines", "expressions", "files", "tables"}
SWAPS = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.Pow: ast.Mult,
    ast.Lt: ast.Gt,
    ast.Gt: ast.Lt,
    ast.LtE: ast.GtE,
    ast.GtE: ast.LtE,
}
# A constant below this is a tolerance for rounding, whose exact value no result should depend on.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Mutant:
    """`place` is the expression's position in `formulas` of the file at `path`."""

    path: str
    place: int
    line: int
    before: str
    after: str

    def __str__(self):
        return f"{self.path}:{self.line}: {self.before}  ->  {self.after}"


def is_about_text(node):
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", "") == "warn"
    operands = [node.left, node.right] if isinstance(node, ast.BinOp) else []
    return isinstance(node, ast.Raise | ast.JoinedStr) or any(
        isinstance(operand, ast.JoinedStr | ast.List | ast.Tuple) or isinstance(getattr(operand, "value", 0), str)
        for operand in operands
    )


def formulas(node, in_function=False):
    """The sums, products, signs and comparisons that functions compute, other than for messages and lists."""
    if is_about_text(node):
        return
    if in_function and isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
        yield node
    for child in ast.iter_child_nodes(node):
        yield from formulas(child, in_function or isinstance(node, ast.FunctionDef | ast.Lambda))


def changes(node):
    """The expression with another operator, without its sign, or with another constant."""
    if isinstance(node, ast.UnaryOp):
        if isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
            yield node.operand
        return
    is_comparison = isinstance(node, ast.Compare)
    operator, left, right = (
        (node.ops[0], node.left, node.comparators[0]) if is_comparison else (node.op, node.left, node.right)
    )
    if type(operator) not in SWAPS or (is_comparison and len(node.ops) > 1):
        return

    def joined(left, operator, right):
        return ast.Compare(left, [operator], [right]) if is_comparison else ast.BinOp(left, operator, right)

    yield joined(left, SWAPS[type(operator)](), right)
    for operand in (left, right):
        value = operand.value if isinstance(operand, ast.Constant) else None
        if type(value) in (int, float) and value >= TOLERANCE:
            other = ast.Constant(value + 1 if isinstance(value, int) else round(value * 1.2, 12))
            yield joined(other, operator, right) if operand is left else joined(left, operator, other)


def sample(root, count, seed):
    """Of all the changes to the package under `root`. Also gives how many there are."""
    everything = []
    for path in sorted(root.glob("svypolars/*/**/*.py")):
        name = path.relative_to(root)
        if name.parts[1] not in NOT_FORMULAS:
            for place, node in enumerate(formulas(ast.parse(path.read_text("utf-8")))):
                texts = (ast.unparse(changed) for changed in changes(node))
                everything += [Mutant(name.as_posix(), place, node.lineno, ast.unparse(node), text) for text in texts]
    return random.Random(seed).sample(everything, min(count, len(everything))), len(everything)


def rewritten(source, replacements):
    """`replacements` has, by place, a function from the expression there to the one that stands in for it."""
    tree = ast.parse(source)
    wanted = {id(node): replacements[place] for place, node in enumerate(formulas(tree)) if place in replacements}

    class Rewriter(ast.NodeTransformer):
        def visit(self, node):
            return wanted.get(id(node), copy.copy)(self.generic_visit(node))

    return ast.unparse(Rewriter().visit(tree))


def mutated(source, mutant):
    return rewritten(source, {mutant.place: lambda _: ast.parse(f"({mutant.after})", mode="eval").body})


def probed(source, path, places):
    """The same code, in which the expression at each of some places notes in `reached.PLACES` that it has run."""

    def probe(place):
        note = ast.parse(f"__import__('reached').PLACES.add(({path!r}, {place}))", mode="eval").body
        return lambda node: ast.BoolOp(ast.Or(), [note, node])

    return rewritten(source, {place: probe(place) for place in places})
