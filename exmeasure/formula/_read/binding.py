"""What each name in an expression refers to, and the code that results."""

import ast
import builtins
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins

from exmeasure.formula._parse import syntax
from exmeasure.formula._parse.open_spline import OpenSpline
from exmeasure.formula._parse.smooth import SMOOTH_CALL, smooth_term
from exmeasure.formula._read.portable import Portable
from exmeasure.formula._read.scope import ABSENT, Scope

_STANDARD = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__ if name != "Q"},
    "np": np,
}
_ADVICE = {
    "me": "It must be exact; for a curve in a noisy variable, use ex_ols with bs(me(...), df=4).",
    "Q": "Q() needs the column's name itself, in quotes.",
    "s": "A penalised smooth is for ex_gam. Here, write an unpenalised one as bs(t, df=5).",
    "Surv": "Make the time the response, and pass the events as status=.",
    "strata": "Pass it as the argument strata=.",
    "offset": "Pass it as the argument offset=.",
}


def compiled(node: ast.AST) -> Any:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")  # type: ignore[arg-type]


@dataclass
class Transform:
    """A stateful transform, such as center or bs, and the call that shows it some rows."""

    name: str
    instance: Portable
    memorize: Any


class Binder(ast.NodeTransformer):
    """Finds what each name is, and puts placeholders for the noisy variables.

    It fills the attributes that `Expression` describes, and `namespace`, which the code runs in.
    """

    def __init__(
        self, text: str, scope: Scope, forms: Mapping[str, int], given: Collection[str]
    ) -> None:
        self.text, self.scope, self.given = text, scope, set(given)
        self.forms = {syntax.identity(form): number for form, number in forms.items()}
        self.columns: dict[str, str] = {}
        self.constants: dict[str, Any] = {}
        self.namespace: dict[str, Any] = {}
        self.mistaken: dict[str, str] = {}

    def value_of(self, node: ast.AST) -> Any:
        """What a literal, a constant or a constant's attribute is; None for anything else."""
        if isinstance(node, ast.Attribute):
            parent = self.value_of(node.value)
            return getattr(parent, "__dict__", {}).get(node.attr)
        if isinstance(node, ast.Name):
            return self.namespace.get(node.id)
        return node.value if isinstance(node, ast.Constant) else None

    def visit(self, node: ast.AST) -> Any:
        number = self.forms.get(ast.dump(node)) if self.forms else None
        if number is not None:
            return ast.Name(syntax.PLACEHOLDER.format(number), ast.Load())
        if isinstance(node, ast.Lambda):
            self.given |= {argument.arg for argument in node.args.args}
        for loop in getattr(node, "generators", ()):
            self.given |= {each.id for each in ast.walk(loop.target) if isinstance(each, ast.Name)}
        return super().visit(node)

    def _unknown(self, name: str) -> str:
        hint = self.scope.source.absence(name)
        return f"`{name}` is neither a column of the data nor a variable in scope.{hint}"

    def _constant(self, name: str, key: str) -> ast.Name:
        if key == SMOOTH_CALL and self.scope.variable(key) is True:
            self.constants[key], self.namespace[key] = True, smooth_term
            return ast.Name(key, ast.Load())
        value = self.scope.variable(name)
        if value is not ABSENT and (name not in _STANDARD or key == name or callable(value)):
            self.constants[name] = value
        else:
            value = _STANDARD.get(name, ABSENT)
        if value is ABSENT and key.startswith("<call>"):
            usual = f"Write np.{name}." if hasattr(np, name) else "Define or import it."
            raise ValueError(f"`{self.text}` cannot call `{name}`. {_ADVICE.get(name, usual)}")
        if value is ABSENT:
            raise ValueError(self._unknown(name))
        if key == name and callable(value):
            self.mistaken[name] = self._unknown(name)
        if self.scope.source.holds_rows(value):
            raise ValueError(
                f"`{self.text}` reaches columns through `{name}`, where neither their rows "
                f"nor their errors can be followed. Put them in the data, and write x for {name}.x."
                + self.scope.source.near(name)
            )
        self.namespace[key] = value
        return ast.Name(key, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.Name:
        name = node.id.removesuffix("\n")
        if name in self.given:
            return node
        if self.scope.is_column(name):
            self.columns[name] = node.id
            return node
        return self._constant(name, node.id)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        # A function may share its name with a column, as C often does.
        if isinstance(node.func, ast.Name) and node.func.id not in self.given:
            function = self._constant(node.func.id, f"<call>{node.func.id}")
        else:
            function = self.visit(node.func)
        return ast.Call(
            function, list(map(self.visit, node.args)), list(map(self.visit, node.keywords))
        )


class StatefulCalls(ast.NodeTransformer):
    """Routes calls to stateful transforms through instances, innermost first."""

    def __init__(self, value_of: Callable[[ast.AST], Any]) -> None:
        self.value_of = value_of
        self.transforms: list[Transform] = []

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        function = self.value_of(node.func)
        factory = getattr(function, "__patsy_stateful_transform__", None)
        if factory is None:
            return node
        if function is patsy.builtins.bs and syntax.noisy_in(node):
            factory = OpenSpline
        name = f"<transform {len(self.transforms)}>"

        def method(attribute: str) -> ast.Call:
            bound = ast.Attribute(ast.Name(name, ast.Load()), attribute, ast.Load())
            return ast.Call(bound, node.args, node.keywords)

        self.transforms.append(
            Transform(name, Portable(factory()), compiled(method("memorize_chunk")))
        )
        return method("transform")
