"""Fine-tune a pretrained text classifier for its worst group.

    python examples/worst_group.py
    python examples/worst_group.py tickets.csv --text body --group language --label queue

The file is CSV with a header, or JSON Lines. The model predicts --label, or else the group. With no
file, it learns which of five packages a sentence documents, from their docstrings.
Each method takes the learning rate at which its worst group does best on validation texts.
"""

import argparse
import ast
import codecs
import importlib
import io
import json
import math
import re
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

try:
    import pandas as pd
    import torch
    import torch.nn.functional as F
    import transformers

    import torch_composition as tc
    from torch_composition.transformers import RiskTrainer
except ImportError as missing:
    sys.exit(f"{missing}. From the checkout, run: pip install '.[transformers]' pandas")

METHODS = ("plain", "reweighted", "worst group")
# torch depends on these, so they are installed.
PACKAGES = ("torch.distributed", "networkx.algorithms", "fsspec", "jinja2", "sympy.geometry")
MOST_HELD_OUT = {"validation": 50, "test": 100}  # Texts a group, and at most a fifth of it each.


def fine_tune(method: str, lr: float, table: pd.DataFrame, args: Any) -> Callable[[str], pd.Series]:
    """Train, and return a function from "validation" or "test" to each group's mean loss."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    transformers.set_seed(args.seed)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        args.model, num_labels=table.label.nunique(), pad_token_id=tokenizer.pad_token_id
    )
    model.get_input_embeddings().requires_grad_(False)  # Their update would take half the time.

    def rows(split: str) -> Any:
        chosen = table[table.split == split]
        tokens = tokenizer(list(chosen.text), truncation=True, max_length=args.max_tokens)
        columns = zip(tokens.input_ids, chosen.label.cat.codes, chosen.group.cat.codes, strict=True)
        return [{"input_ids": ids, "labels": label, "group": k} for ids, label, k in columns]

    sizes = torch.tensor(table[table.split == "training"].group.value_counts(sort=False).tolist())
    weights = sizes.sum() / sizes / len(sizes)

    def sample_losses(outputs: Any, labels: torch.Tensor, group: torch.Tensor) -> Any:
        losses = F.cross_entropy(outputs.logits, labels, reduction="none")
        if method == "worst group":
            return tc.Sample(losses, keys=group)
        return losses * weights.to(losses)[group] if method == "reweighted" else losses

    with tempfile.TemporaryDirectory() as folder:
        settings = transformers.TrainingArguments(
            folder,
            label_names=["labels", "group"],
            learning_rate=lr,
            warmup_steps=0.1,
            max_steps=args.steps,
            per_device_train_batch_size=args.batch_size,
            seed=args.seed,
            save_strategy="no",
            disable_tqdm=True,
            dataloader_pin_memory=False,
        )
        trainer = RiskTrainer(
            model,
            settings,
            train_dataset=rows("training"),
            processing_class=tokenizer,
            risk=tc.WorstGroup(num_groups=len(sizes))
            if method == "worst group"
            else tc.Formula(lambda E, losses: E.mean(losses)),
            sample_losses=sample_losses,
        )
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()

    def group_losses(split: str) -> pd.Series:
        output: Any = trainer.predict(rows(split))
        logits, labels = torch.tensor(output.predictions), torch.tensor(output.label_ids[0])
        losses = F.cross_entropy(logits, labels, reduction="none").nan_to_num(math.inf)
        return pd.Series(losses.numpy()).groupby(table.group[table.split == split].array).mean()

    return group_losses


def tuned(method: str, table: pd.DataFrame, args: Any) -> pd.Series:
    """The test losses, at the best learning rate."""
    best: Any = None
    for lr in args.lr:
        group_losses = fine_tune(method, lr, table, args)
        worst = group_losses("validation").max()
        print(f"{method}, lr {lr:g}: worst validation loss {worst:.3f}", flush=True)
        if best is None or worst < best[0]:
            best = worst, lr, group_losses
    if best[1] in (min(args.lr), max(args.lr)):
        print(f"{method}: the best lr is at an end of --lr, so a wider range may do better.")
    return best[2]("test")


def read_table(args: Any) -> pd.DataFrame:
    data, names = args.file.read_bytes(), [args.text, args.group, args.label or args.group]
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode(args.encoding or ("utf-16" if is_utf16 else "utf-8"))
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"{error}. Name its encoding, as in --encoding cp1252.") from None
    text = text.lstrip("\ufeff \r\n")
    lines = io.StringIO(text, newline=None)
    if text.startswith(("{", "[")):
        records = []
        for number, line in enumerate(lines, 1):
            try:
                records += [dict(json.loads(line))] if line.strip() else []
            except (TypeError, ValueError):
                raise ValueError(f"line {number} is no JSON object. Write one a line.") from None
        cells = pd.DataFrame(records, dtype=object)
    else:
        separator = max(",;\t|", key=re.split("[\r\n]", text)[0].count)
        # With a header, pandas would take a row's surplus cell for an index, and shift the rest.
        try:
            cells = pd.read_csv(lines, sep=separator, header=None, dtype=str, na_filter=False)
        except ValueError as error:
            remedy = f"Start with the header, and quote each text that holds {separator!r}."
            raise ValueError(f"{str(error).strip()}. {remedy}") from None
        cells = cells[1:].set_axis(cells.iloc[0], axis=1)
    cells = cells.fillna("").map(lambda cell: str(cell).strip()).reset_index(drop=True)
    cells.columns = [str(name).strip().lower() for name in cells.columns]
    for name in names:
        if list(cells.columns).count(name.lower()) != 1:
            raise ValueError(
                f"it needs one column named {name!r}, and has {list(cells.columns)}. Start the "
                "file with its header, and name the columns with --text, --group and --label."
            )
    table = cells[[name.lower() for name in names]].set_axis(["text", "group", "label"], axis=1)
    table = table[(table != "").any(axis=1)]
    for record in table.index[(table == "").any(axis=1)][:1]:
        raise ValueError(f"record {record + 1} lacks one of {names}. Fill it in, or remove it.")
    return table


def docstrings() -> pd.DataFrame:
    """The first sentence of each docstring in the packages."""
    found = []
    for package in PACKAGES:
        for file in sorted(Path(importlib.import_module(package).__path__[0]).rglob("*.py")):
            for node in ast.walk(ast.parse(file.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef):
                    sentence = re.split(r"\.\s|\n\n", ast.get_docstring(node) or "")[0].split()
                    if len(sentence) >= 5:
                        found.append((" ".join(sentence), package, package))
    return pd.DataFrame(found, columns=["text", "group", "label"])


def with_splits(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    # A text that occurs twice could be both trained on and held out.
    table = table.drop_duplicates("text").sample(frac=1, random_state=seed)
    table = table.astype({"group": "category", "label": "category"})
    for name in ("group", "label"):  # This also finds a name that is misspelt here and there.
        sizes = table[name].value_counts()
        if len(sizes) < 2 or sizes.min() < 5:
            raise ValueError(
                f"it needs two {name}s or more, with five different texts each, but the smallest "
                f"have {sizes.tail(3).to_dict()}. Merge or remove those, or check --{name}."
            )
    groups = table.groupby("group", observed=True)
    place, fifth = groups.cumcount(), groups.text.transform("size") // 5
    validation, test = (fifth.clip(upper=most) for most in MOST_HELD_OUT.values())
    table["split"] = "training"
    table.loc[place < validation + test, "split"] = "test"
    table.loc[place < validation, "split"] = "validation"
    return table


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    default = "default: %(default)s"
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--text", default="text", help=f"the column of texts; {default}")
    parser.add_argument("--group", default="group", help=f"the column of groups; {default}")
    parser.add_argument("--label", help="the column to predict; default: the group")
    parser.add_argument("--encoding", help="default: UTF-8, or UTF-16 if the file says so")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2", help=default)
    parser.add_argument("--lr", nargs="+", type=float, default=[1e-4, 3e-4, 1e-3], help=default)
    parser.add_argument("--steps", type=int, default=100, help=f"of each run; {default}")
    parser.add_argument("--batch-size", type=int, default=8, help=default)
    parser.add_argument("--max-tokens", type=int, default=16, help=f"of each text; {default}")
    parser.add_argument("--seed", type=int, default=0, help=default)
    args = parser.parse_args(argv)
    for name in ("lr", "steps", "batch_size", "max_tokens"):
        if not all(0 < x < math.inf for x in (args.lr if name == "lr" else [getattr(args, name)])):
            parser.error(f"--{name.replace('_', '-')} must be finite and above 0.")
    return args


def main(argv: Sequence[str] | None = None) -> pd.DataFrame:
    args = parse_arguments(argv)
    try:
        table = with_splits(read_table(args) if args.file else docstrings(), args.seed)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {args.file}: {error}")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    print(
        "Texts:",
        pd.crosstab(table.group, table.split).to_string(),
        sep="\n",
        end="\n\n",
        flush=True,
    )
    losses = pd.DataFrame({method: tuned(method, table, args) for method in METHODS})
    summary = losses.agg(["mean", "max"]).set_axis(["(mean of groups)", "(worst)"])
    print("\nCross-entropy on the test texts:")
    print(pd.concat([losses, summary]).to_string(float_format="%.3f"))
    print(f"\nAn even guess has {math.log(table.label.nunique()):.3f}.", end=" ")
    print(f"The lowest worst loss: {losses.max().idxmin()}.")
    return losses


if __name__ == "__main__":
    main()
