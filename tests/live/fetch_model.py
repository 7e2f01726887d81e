"""Downloads SmolLM2-135M-Instruct and writes it as a GGUF file, which llama.cpp can serve.

Usage: fetch_model.py OUT.gguf
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import gguf
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
QUANTISATION = gguf.GGMLQuantizationType.Q8_0


def describe_network(writer, config):
    writer.add_file_type(gguf.LlamaFileType.MOSTLY_Q8_0)
    for key, add in {
        "num_hidden_layers": writer.add_block_count,
        "hidden_size": writer.add_embedding_length,
        "intermediate_size": writer.add_feed_forward_length,
        "num_attention_heads": writer.add_head_count,
        "num_key_value_heads": writer.add_head_count_kv,
        "max_position_embeddings": writer.add_context_length,
        "rope_theta": writer.add_rope_freq_base,
        "rms_norm_eps": writer.add_layer_norm_rms_eps,
        "bos_token_id": writer.add_bos_token_id,
        "eos_token_id": writer.add_eos_token_id,
    }.items():
        add(config[key])
    writer.add_rope_dimension_count(head_size(config))


def describe_tokeniser(writer, tokeniser, chat_template):
    spelling = {index: token for token, index in tokeniser["model"]["vocab"].items()}
    kinds = [gguf.TokenType.NORMAL] * len(spelling)
    for token in tokeniser["added_tokens"]:
        if token["special"]:
            kinds[token["id"]] = gguf.TokenType.CONTROL
    merges = tokeniser["model"]["merges"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list([spelling[index] for index in range(len(spelling))])
    writer.add_token_types(kinds)
    writer.add_token_merges(merges if isinstance(merges[0], str) else list(map(" ".join, merges)))
    writer.add_add_bos_token(False)
    writer.add_chat_template(chat_template)


def add_weights(writer, weights, config):
    names = gguf.TensorNameMap(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    for name, tensor in weights.items():
        layer = name.removesuffix(".weight")
        values = tensor.float().numpy()
        if layer.endswith(("q_proj", "k_proj")):
            values = values[rotary_order(len(values), head_size(config))]
        target = f"{names[layer]}.weight"
        if values.ndim == 1:
            writer.add_tensor(target, values)
        else:
            writer.add_tensor(target, gguf.quantize(values, QUANTISATION), raw_dtype=QUANTISATION)


def head_size(config):
    return config["hidden_size"] // config["num_attention_heads"]


def rotary_order(rows, size):
    """Transformers rotates a head's row i with row i + size / 2. llama.cpp rotates neighbours."""
    return [
        head + row + partner
        for head in range(0, rows, size)
        for row in range(size // 2)
        for partner in (0, size // 2)
    ]


def main(out):
    with TemporaryDirectory(dir=out.parent) as folder:

        def fetch(name):
            return Path(hf_hub_download(MODEL, name, local_dir=folder))

        def read(name):
            return json.loads(fetch(name).read_bytes())

        config, unfinished = read("config.json"), Path(folder, out.name)
        template = read("tokenizer_config.json")["chat_template"]
        writer = gguf.GGUFWriter(unfinished, arch="llama")
        describe_network(writer, config)
        describe_tokeniser(writer, read("tokenizer.json"), template)
        add_weights(writer, load_file(fetch("model.safetensors")), config)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
        writer.close()
        unfinished.replace(out)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
