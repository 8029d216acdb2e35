"""The worst-group example: its reader, its split, and a run on a tiny model."""

import json

import pandas as pd
import pytest
import torch
import transformers
import worst_group

RECORDS = [("Café, s'il vous plaît", "fr"), ('He said "NA";\nthen left', "NA"), ("007", "1")]
CSV = 'text,group\n"Café, s\'il vous plaît",fr\n"He said ""NA"";\nthen left",NA\n007,1\n'
FILES = {
    "CSV": CSV.encode(),
    "from Windows": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": pd.DataFrame(RECORDS, columns=["Text", " Group"])
    .to_csv(sep="\t")
    .encode("utf-16"),
    "empty rows": ("\n" + CSV + ",\n\n").encode(),
    "JSON Lines": "\n".join(
        json.dumps({"text": text, "group": 1 if group == "1" else group}) for text, group in RECORDS
    ).encode(),
}


def saved(folder, data):
    (folder / "texts").write_bytes(data)
    return str(folder / "texts")


@pytest.mark.parametrize("form", FILES)
def test_each_form_of_a_file_reads_alike(form, tmp_path):
    table = worst_group.read_table(worst_group.parse_arguments([saved(tmp_path, FILES[form])]))
    assert table.to_numpy().tolist() == [[text, group, group] for text, group in RECORDS]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CSV.encode("cp1252"), "--encoding"),
        (b"body,group\nhello,en\n", "column named 'text'"),
        (b"text,group\nhello, world,en\n", "line 2"),
        (b"text,group\nhello,en\nbye,\n", "record 2 lacks"),
        (b'{"text": "hello", "group": 1}\n{"text": "bye"}', "record 2 lacks"),
        (b'{"text": "hello", "group": 1}\n{"text": "bye', "line 2"),
        (CSV.encode(), "five different texts"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(data, message, tmp_path):
    with pytest.raises(SystemExit, match=message):
        worst_group.main([saved(tmp_path, data)])


def test_the_default_texts_hold_every_group_in_every_split_and_none_twice(monkeypatch):
    monkeypatch.setattr(worst_group, "PACKAGES", ("jinja2", "sympy.geometry"))
    table = worst_group.with_splits(worst_group.docstrings(), seed=0)
    counts = pd.crosstab(table.group, table.split)
    assert counts.shape == (2, 3) and (counts >= 20).all(axis=None)
    assert table.text.is_unique


def test_where_texts_tell_nothing_each_method_finds_its_own_answer(tmp_path):
    """The mean's best guess is the groups' shares, and the other two's is an even one."""
    tokenizer = transformers.BertTokenizer({word: i for i, word in enumerate(["[PAD]", "[UNK]"])})
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.BertConfig(vocab_size=len(tokenizer), **sizes, intermediate_size=8)
    tokenizer.save_pretrained(tmp_path)
    transformers.BertModel(config).save_pretrained(tmp_path)
    lines = [f"word{i},{'rare' if i % 5 == 0 else 'common'}" for i in range(100)]
    file = saved(tmp_path, "\n".join(["text,group", *lines]).encode())
    options = ["--model", str(tmp_path), "--lr", "0.03", "--steps", "40", "--batch-size", "60"]
    losses = worst_group.main([file, *options])
    wanted = -torch.tensor([[0.8, 0.5, 0.5], [0.2, 0.5, 0.5]]).log()
    torch.testing.assert_close(torch.tensor(losses.to_numpy()), wanted, rtol=0, atol=0.1)
