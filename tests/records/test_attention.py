"""Rows from language models. The models are tiny and random, so nothing is downloaded."""

import numpy as np
import pytest

from aeflab.errors import InputError
from aeflab.model.mapping import exact_softmax
from aeflab.records.attention import attention_rows
from support.peers import peer

pytestmark = pytest.mark.peers

WORDS = "to be or not that is the question"
SIZES = {"vocab_size": 8, "hidden_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2, "initializer_range": 0.5}


def save_model(kind, folder):
    torch, transformers, tokenizers = map(peer, ("torch", "transformers", "tokenizers"))
    vocabulary = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: k for k, word in enumerate(WORDS.split())}, "to")
    )
    vocabulary.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=vocabulary).save_pretrained(folder)
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, intermediate_size=8, **SIZES)
    model = transformers.AutoModel.from_config(config, attn_implementation="eager").eval()
    model.save_pretrained(folder)
    return model


@pytest.mark.parametrize(("kind", "live_keys"), [("gpt2", 4), ("llama", 4), ("bert", 8)])
def test_the_rows_are_the_logits_of_the_models_own_attention(kind, live_keys, tmp_path):
    torch, model = peer("torch"), save_model(kind, tmp_path)
    rows = np.concatenate(list(attention_rows(str(tmp_path), WORDS, context=8, first_query=3)))
    with torch.no_grad():
        attentions = torch.cat(model(torch.arange(8)[None], output_attentions=True).attentions)
    assert exact_softmax(rows) == pytest.approx(attentions[:, :, 3:].reshape(-1, 8).numpy(), abs=1e-6)
    assert np.isfinite(rows[0]).sum() == live_keys


def test_the_command_saves_rows_that_it_can_read_back(cli, tmp_path):
    save_model("gpt2", tmp_path / "model")
    (tmp_path / "text.txt").write_text(f"{WORDS} " * 3, encoding="utf-16")
    flags = ["--context", 8, "--first-query", 2, "--save", "rows.npy", "--json"]
    extracted = cli("logits", "--model", "model", "--text", "text.txt", *flags).json
    assert extracted["rows"] == 3 * 2 * 2 * 6
    assert cli("logits", "rows.npy", "--json").json["raw_range"] == pytest.approx(extracted["raw_range"])


def test_a_short_text_and_a_folder_with_no_model_are_refused(tmp_path):
    peer("transformers")
    with pytest.raises(InputError, match="could not be loaded"):
        next(attention_rows(str(tmp_path), WORDS))
    save_model("gpt2", tmp_path)
    with pytest.raises(InputError, match="has 8 tokens"):
        next(attention_rows(str(tmp_path), WORDS))
