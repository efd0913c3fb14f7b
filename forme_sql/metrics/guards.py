"""The ways that analysts guard a ratio against a zero denominator, or a total against NULL."""

from sqlglot import exp

from forme_sql.sql.contexts import is_zero


def _is_zero_or_null(test: exp.Or) -> bool:
    zero, null = test.this, test.expression
    return isinstance(zero, exp.EQ) and null == exp.Is(this=zero.this.copy(), expression=exp.Null())


def without_guard(node: exp.Expr) -> exp.Expr | None:
    """What a CASE or IF comes to wherever it is defined, if it is only a guard.

    sqlglot reads Snowflake's DIV0, DIV0NULL and ZEROIFNULL as such IFs.
    """
    if isinstance(node, exp.If):
        test, then, otherwise = node.this, node.args["true"], node.args.get("false")
    elif isinstance(node, exp.Case) and not node.this and len(node.args["ifs"]) == 1:
        (arm,) = node.args["ifs"]
        test, then, otherwise = arm.this, arm.args["true"], node.args.get("default")
    else:
        return None
    test = test.unnest()
    if isinstance(test, exp.Is) and isinstance(test.expression, exp.Null):
        is_coalesce = is_zero(then) and otherwise == test.this
        return (
            exp.Coalesce(this=test.this.copy(), expressions=[then.copy()]) if is_coalesce else None
        )
    # `a AND b` holds only where `a` does.
    if isinstance(test, exp.And) and isinstance(test.this.unnest(), exp.EQ):
        test = test.this.unnest()
    if isinstance(test, exp.Or) and _is_zero_or_null(test):
        test = test.this
    # A sum may be negative, and then `> 0` is more than a guard.
    positive_count = isinstance(test, exp.GT) and isinstance(test.this.unnest(), exp.Count)
    if not (isinstance(test, exp.EQ | exp.NEQ) or positive_count) or not is_zero(test.expression):
        return None
    ratio = otherwise if isinstance(test, exp.EQ) else then
    ratio = ratio and ratio.unnest()
    divides_by_it = isinstance(ratio, exp.Div) and ratio.expression.unnest() == test.this.unnest()
    return ratio if divides_by_it else None
