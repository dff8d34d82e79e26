"""Features of tiny random models for text, vision and audio, against features pooled by hand.

A padded sample's expected features come from a pass of that sample alone, without its padding.
"""

import pytest
import torch
import transformers as hf
from torch import nn

import torchscatter as ts

from .reference import close

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchscatter")

WIDTH = 16
LAYERS = {
    "hidden_size": WIDTH,
    "intermediate_size": 24,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
}
TEXT = LAYERS | {"vocab_size": 50}
IMAGES = LAYERS | {"image_size": 16, "patch_size": 4}
SEQ2SEQ = {
    "vocab_size": 50,
    "d_model": WIDTH,
    "encoder_layers": 1,
    "decoder_layers": 1,
    "encoder_attention_heads": 2,
    "decoder_attention_heads": 2,
    "encoder_ffn_dim": 24,
    "decoder_ffn_dim": 24,
}


def mask_of(lengths, size=None):
    return (torch.arange(size or max(lengths)) < torch.tensor(lengths)[:, None]).long()


def text(lengths, size=None, prefix="", pad=0):
    mask = mask_of(lengths, size)
    ids = torch.randint(3, 49, mask.shape).where(mask > 0, pad)
    return {f"{prefix}input_ids": ids, f"{prefix}attention_mask": mask}


def alone(batch, index):
    """One sample of a batch of texts, without its padding."""
    sample = {}
    for key, values in batch.items():
        mask = batch.get(key.replace("input_ids", "attention_mask"))
        is_text = key.endswith(("input_ids", "attention_mask"))
        sample[key] = values[index][mask[index] > 0][None] if is_text else values[index][None]
    return sample


def output_of(model, layer, **inputs):
    outputs = []
    module = model.get_submodule(layer)
    with module.register_forward_hook(lambda *call: outputs.append(call[2])), torch.no_grad():
        model.eval()(**inputs)
    return outputs[0] if isinstance(outputs[0], torch.Tensor) else outputs[0][0]


def mean_of_each_alone(model, layer, batch):
    count = len(batch["input_ids"])
    return torch.cat([output_of(model, layer, **alone(batch, k)).mean(1) for k in range(count)])


def features(model, batches, layer, **options):
    return ts.extract_features(model, batches, layer, **options)[0]


def bert():
    return hf.BertModel(hf.BertConfig(**TEXT))


def t5(kind=hf.T5Model):
    sizes = {"d_model": WIDTH, "d_kv": 4, "d_ff": 24, "num_layers": 1, "num_heads": 2}
    return kind(hf.T5Config(vocab_size=50, decoder_start_token_id=0, **sizes))


ENCODERS = {
    "BERT": (bert, ["", "encoder.layer.0.attention", "encoder.layer.1.intermediate"]),
    "RoBERTa": (lambda: hf.RobertaModel(hf.RobertaConfig(**TEXT)), ["", "embeddings"]),
    "DistilBERT": (
        lambda: hf.DistilBertModel(
            hf.DistilBertConfig(vocab_size=50, dim=WIDTH, hidden_dim=24, n_layers=1, n_heads=2)
        ),
        ["", "transformer.layer.0"],
    ),
    "ALBERT": (lambda: hf.AlbertModel(hf.AlbertConfig(embedding_size=8, **TEXT)), ["encoder"]),
    "GPT-2": (lambda: hf.GPT2Model(hf.GPT2Config(**TEXT)), ["", "h.0.mlp"]),
    "Llama": (lambda: hf.LlamaForCausalLM(hf.LlamaConfig(**TEXT)), ["model", "model.layers.0"]),
    "Mamba": (
        lambda: hf.MambaModel(
            hf.MambaConfig(vocab_size=50, hidden_size=WIDTH, num_hidden_layers=1)
        ),
        [""],
    ),
}


@pytest.mark.parametrize("family", ENCODERS)
def test_text(family):
    make, layers = ENCODERS[family]
    model = make()
    # The first batch has no padding, and the second is as long as it is large and wide.
    batches = [text([5, 5, 5]), text([WIDTH, *range(2, WIDTH + 1)]), text([4], size=9)]
    for layer in layers:
        expected = torch.cat([mean_of_each_alone(model, layer, batch) for batch in batches])
        close(features(model, batches, layer), expected, 1e-5)


def test_padding_on_the_left_is_ignored_by_llama_and_reported_for_gpt2():
    batch = {key: values.flip(1) for key, values in text([7, 3, 5]).items()}
    llama = hf.LlamaModel(hf.LlamaConfig(**TEXT))
    expected = torch.cat([output_of(llama, "", **alone(batch, k))[:, -1] for k in range(3)])
    close(features(llama, [batch], "", pool="last"), expected, 1e-5)
    with pytest.warns(UserWarning, match="changed by .* with its padding.*position ids") as caught:
        features(hf.GPT2Model(hf.GPT2Config(**TEXT)), [batch, batch], "")
    assert len(caught) == 1


@pytest.mark.parametrize("sources", [[10, 4, 6], [8, 4, 6], [8, 8, 8], [4, 8, 7]])
@pytest.mark.parametrize("make", [t5, lambda: hf.BartModel(hf.BartConfig(**SEQ2SEQ))])
def test_encoders_and_decoders_each_get_their_own_mask(make, sources):
    model = make()
    batch = text(sources) | text([3, 8, 5], prefix="decoder_")
    for layer in ("", "encoder", "decoder"):
        close(features(model, [batch], layer), mean_of_each_alone(model, layer, batch), 1e-5)


def test_a_decoder_without_padding_does_not_get_the_encoders_mask():
    model = t5()
    batch = text([8, 4, 6]) | text([8, 8, 8], prefix="decoder_")
    expected = mean_of_each_alone(model, "", batch)
    del batch["decoder_attention_mask"]
    close(features(model, [batch], ""), expected, 1e-5)


@pytest.mark.parametrize("longest", [9, 7])
def test_a_decoder_whose_padding_only_the_labels_show(longest):
    model = t5(hf.T5ForConditionalGeneration)
    lengths = [3, 7, 5]
    batch = text([longest, 4, 6])
    labels = text(lengths, pad=-100)["input_ids"]
    expected = [
        output_of(model, "decoder", **alone(batch, k), labels=labels[[k], :length]).mean(1)
        for k, length in enumerate(lengths)
    ]
    close(features(model, [batch | {"labels": labels}], "decoder"), torch.cat(expected), 1e-5)


@pytest.mark.parametrize("length", [9, 17])  # An image has 17 tokens.
def test_clip(length):
    config = hf.CLIPConfig(text_config=TEXT, vision_config=IMAGES, projection_dim=8)
    model = hf.CLIPModel(config)
    batch = text([length, 4, 6]) | {"pixel_values": torch.randn(3, 3, 16, 16)}
    images = output_of(model, "vision_model", **batch).mean(1)
    texts = mean_of_each_alone(model, "text_model", batch)
    both = features(model, [batch], ["vision_model", "text_model"])
    close(both, torch.cat([images, texts], 1), 1e-5)
    with pytest.raises(ValueError, match=r"logits_per_image.*image_embeds"):
        features(model, [batch], "")
    embeddings = features(model, [batch], "", pool=lambda output: output.image_embeds)
    close(embeddings, model(**batch).image_embeds, 1e-5)


def swin():
    sizes = {"embed_dim": 8, "depths": [2, 1], "num_heads": [2, 2], "window_size": 2}
    return hf.SwinModel(hf.SwinConfig(image_size=16, patch_size=4, **sizes))


def convnext():
    return hf.ConvNextModel(hf.ConvNextConfig(num_stages=2, hidden_sizes=[4, 8], depths=[1, 1]))


def resnet():
    return hf.ResNetModel(hf.ResNetConfig(embedding_size=4, hidden_sizes=[8, 12], depths=[1, 1]))


VISION = [
    (lambda: hf.ViTModel(hf.ViTConfig(**IMAGES)), "", [1]),
    (lambda: hf.ViTModel(hf.ViTConfig(**IMAGES)), "embeddings.patch_embeddings", [1]),  # 16 x 16
    (lambda: hf.Dinov2Model(hf.Dinov2Config(**IMAGES)), "", [1]),
    (swin, "", [1]),
    (resnet, "", [2, 3]),
    (resnet, "embedder", [2, 3]),  # 4 x 4 x 4
    (convnext, "", [2, 3]),
    (convnext, "encoder.stages.0", [2, 3]),  # 4 x 4 x 4, and its last layer has channels last.
    (convnext, "encoder.stages.0.layers.0.pwconv2", [1, 2]),
]


@pytest.mark.parametrize(("make", "layer", "positions"), VISION)
def test_vision(make, layer, positions):
    model = make()
    images = torch.randn(7, 3, 16, 16)
    expected = output_of(model, layer, pixel_values=images).mean(positions)
    batches = [{"pixel_values": some} for some in images.split(3)]
    close(features(model, batches, layer), expected, 1e-5)


def test_swins_windows_are_pooled_with_their_image():
    model = swin()
    layer = "encoder.layers.0.blocks.1.attention"
    images = torch.randn(6, 3, 16, 16)
    expected = [output_of(model, layer, pixel_values=image[None]).mean((0, 1)) for image in images]
    close(features(model, images.split(4), layer), torch.stack(expected), 1e-5)


def waveforms(lengths):
    mask = mask_of(lengths)
    return {"input_values": torch.randn(mask.shape) * mask, "attention_mask": mask}


SPEECH = LAYERS | {
    "conv_dim": [8, 8],
    "conv_kernel": [10, 3],
    "conv_stride": [5, 2],
    "num_conv_pos_embeddings": 4,
    "num_conv_pos_embedding_groups": 2,
}


@pytest.mark.parametrize(("layer", "time_axis"), [("", 1), ("feature_extractor", 2)])
@pytest.mark.parametrize("kind", [hf.Wav2Vec2Model, hf.HubertModel])
def test_waveforms_are_masked_after_their_strides(kind, layer, time_axis):
    model = kind(kind.config_class(feat_extract_norm="layer", **SPEECH))
    lengths = [400, 133, 251, 259, 260]
    batch = waveforms(lengths)
    expected = [
        output_of(model, layer, input_values=batch["input_values"][[k], :length]).mean(time_axis)
        for k, length in enumerate(lengths)
    ]
    close(features(model, [batch], layer), torch.cat(expected), 1e-5)


def test_a_group_norm_over_padding_that_no_mask_declares_is_reported():
    model = hf.Wav2Vec2Model(hf.Wav2Vec2Config(feat_extract_norm="group", **SPEECH))
    with pytest.warns(UserWarning, match="changed by .* the filler 0"):
        features(model, [waveforms([400, 133])["input_values"]], "")


def test_whisper_attends_to_its_padding_which_is_left_out_and_reported():
    tokens = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}
    config = hf.WhisperConfig(num_mel_bins=8, max_source_positions=30, **tokens, **SEQ2SEQ)
    model = hf.WhisperModel(config).eval()
    mask = mask_of([60, 11, 20])
    spectra = torch.randn(3, 8, 60).where(mask[:, None] > 0, -0.5)
    batch = {"input_features": spectra, "attention_mask": mask}

    def by_hand(model, batch):
        real = batch["attention_mask"][:, ::2, None]
        return (model.encoder(batch["input_features"])[0] * real).sum(1) / real.sum(1)

    with pytest.warns(UserWarning, match=r"padding.*function of \(module, batch\)") as caught:
        found = features(model, [batch, batch], "encoder")
    assert len(caught) == 1
    close(found[:3], by_hand(model, batch), 1e-5)
    close(features(model, [batch], by_hand), found[:3], 1e-5)  # The remedy does not warn.


def test_audio_spectrogram_transformer():
    sizes = {"num_mel_bins": 16, "max_length": 24, "patch_size": 8}
    model = hf.ASTModel(hf.ASTConfig(**LAYERS, **sizes))
    spectra = torch.randn(4, 24, 16)
    close(features(model, [spectra], ""), output_of(model, "", input_values=spectra).mean(1), 1e-5)


def test_sentence_transformers(tmp_path):
    library = pytest.importorskip("sentence_transformers")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefgh"]
    hf.BertTokenizer(vocab={word: k for k, word in enumerate(words)}).save_pretrained(tmp_path)
    bert().save_pretrained(tmp_path)
    model = library.SentenceTransformer(str(tmp_path), device="cpu")
    sentences = ["a b c d e", "f", "g h a"]
    expected = model.encode(sentences, convert_to_tensor=True)
    batch = model.preprocess(sentences)
    keys = list(batch)
    for layer in ("", "0", "1"):
        close(features(model, [batch], layer), expected, 1e-5)
    assert list(batch) == keys


@pytest.mark.parametrize("method", ["lora", "prompts"])
def test_peft(method):
    peft = pytest.importorskip("peft")
    task = {"task_type": "FEATURE_EXTRACTION"}
    config = peft.PromptTuningConfig(num_virtual_tokens=3, **task)
    if method == "lora":
        config = peft.LoraConfig(r=2, init_lora_weights=False, **task)
    model = peft.get_peft_model(bert(), config)
    batch = text([7, 3, 5])
    for layer in ("", "encoder.layer.0"):
        close(features(model, [batch], layer), mean_of_each_alone(model, layer, batch), 1e-5)


@pytest.mark.parametrize(
    ("name", "layer", "positions"),
    [
        ("test_resnet", "layer2", [2, 3]),
        ("test_vit", "blocks", [1]),
        ("test_convnext", "stages.1", [2, 3]),
        ("test_mambaout", "stages.1", [1, 2]),
    ],
)
def test_timm(name, layer, positions):
    try:
        import timm
    except (ImportError, RuntimeError):  # The second comes from a torchvision for another torch.
        pytest.skip("timm does not import")
    model = timm.create_model(name)
    images = torch.randn(3, 3, 160, 160)
    expected = output_of(model, layer, x=images).mean(positions)
    close(features(model, [images], layer), expected, 1e-5)


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(50, WIDTH)
        self.core = nn.Transformer(WIDTH, 2, 1, 1, 24, batch_first=True)

    def forward(self, src, tgt):
        return self.core(
            self.embed(src),
            self.embed(tgt),
            src_key_padding_mask=src == 0,
            tgt_key_padding_mask=tgt == 0,
            memory_key_padding_mask=src == 0,
        )


@pytest.mark.parametrize("sources", [[8, 4, 6], [9, 4, 6]])
def test_torchs_transformer_with_masks_that_the_model_makes(sources):
    model = Transformer()
    pairs = text(sources)["input_ids"], text([3, 8, 5])["input_ids"]
    expected = [
        output_of(model, "core", src=src[src > 0][None], tgt=tgt[tgt > 0][None]).mean(1)
        for src, tgt in zip(*pairs, strict=True)
    ]
    close(features(model, [pairs], "core"), torch.cat(expected), 1e-5)
