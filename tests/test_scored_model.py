"""One module that gives a model's output with its scores."""

import concurrent.futures
import copy
import io
import pickle

import onnxruntime
import pytest
import safetensors.torch
import torch
import transformers
from torch import nn

import torchscatter as ts

from .reference import close

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchscatter")

needs_dynamic_bert = pytest.mark.skipif(
    torch.__version__ < "2.7", reason="torch 2.6 cannot export even a bare BERT with dynamic sizes"
)


def bert():
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=50, num_hidden_layers=1, **sizes)
    return transformers.BertModel(config).eval()


def text(count, size):
    lengths = torch.randint(2, size + 1, (count, 1))
    lengths[0] = 2
    mask = (torch.arange(size) < lengths).long()
    return {"input_ids": torch.randint(1, 50, mask.shape) * mask, "attention_mask": mask}


def by_hand(model, batch):
    real = batch["attention_mask"][..., None]
    return (model(**batch).last_hidden_state * real).sum(1).detach() / real.sum(1)


@pytest.fixture
def scored():
    model = bert()
    features, _ = ts.extract_features(model, [text(300, 12)], "encoder")
    return ts.ScoredModel(model, "encoder", ts.OutlierDetector(0.05).fit(features))


def check(found, scored, batch):
    features = by_hand(scored.model, batch)
    close(found[-2], scored.detector(features), 1e-4)
    close(found[-1], scored.detector.p_value(features), 1e-3)


def test_one_pass_gives_the_output_and_the_scores(scored):
    batch = text(5, 9)
    passes = []
    with scored.model.embeddings.register_forward_hook(lambda *_: passes.append(1)):
        result = scored(**batch)
    assert len(passes) == 1
    check(result, scored, batch)
    check(scored(*batch.values()), scored, batch)
    assert result._fields == ("output", "scores", "p_values")
    assert result.output.pooler_output.equal(scored.model(**batch).pooler_output)
    assert not any(module._forward_hooks for module in scored.modules())


def test_without_an_extraction_the_first_call_finds_the_pooling():
    model = bert()
    scored = ts.ScoredModel(model, "", ts.OutlierDetector().fit(by_hand(model, text(300, 12))))
    for batch in (text(1, 2), text(1, 7), text(5, 9)):
        check(scored(**batch), scored, batch)


def test_the_state_dict_holds_everything(scored):
    state = safetensors.torch.load(safetensors.torch.save(scored.state_dict()))
    loaded = ts.ScoredModel(bert(), "pooler", ts.OutlierDetector(), pool="first")
    with pytest.raises(RuntimeError, match="not fitted"):
        loaded(**text(2, 3))
    loaded.load_state_dict(state)
    assert loaded.detector.false_alarm_rate == 0.05
    batch = text(5, 9)
    for twin in (loaded, copy.deepcopy(scored), pickle.loads(pickle.dumps(scored))):
        assert twin(**batch).scores.equal(scored(**batch).scores)


def test_a_state_that_pooled_with_a_function_needs_that_function():
    model = nn.Sequential(nn.Conv1d(3, 4, 1))
    x = torch.randn(60, 3, 5)
    detector = ts.OutlierDetector().fit(model(x).amax(2))
    state = ts.ScoredModel(model, "0", detector, pool=lambda y: y.amax(2)).state_dict()
    with pytest.raises(RuntimeError, match="pooled with a function"):
        ts.ScoredModel(model, "0", ts.OutlierDetector()).load_state_dict(state)
    loaded = ts.ScoredModel(model, "0", ts.OutlierDetector(), pool=lambda y: y.amax(2))
    loaded.load_state_dict(state)
    close(loaded(x).scores, detector(model(x).amax(2)), 1e-6)


def dynamic_shapes():
    axes = {0: torch.export.Dim("batch"), 1: torch.export.Dim("length", max=512)}
    return {"input_ids": axes, "attention_mask": axes}


@needs_dynamic_bert
def test_export_with_a_dynamic_batch_and_length(scored):
    program = torch.export.export(
        scored, (), text(3, 7), dynamic_shapes=dynamic_shapes(), strict=False
    )
    file = io.BytesIO()
    torch.export.save(program, file)
    loaded = torch.export.load(file).module()
    for batch in (text(1, 5), text(16, 16)):
        check(loaded(**batch), scored, batch)


@needs_dynamic_bert
def test_onnx_with_a_dynamic_batch_and_length(scored):
    program = torch.onnx.export(
        scored, kwargs=text(3, 7), dynamic_shapes=dynamic_shapes(), dynamo=True, verbose=False
    )
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for batch in (text(1, 5), text(16, 16)):
        found = session.run(None, {name: values.numpy() for name, values in batch.items()})
        check([torch.from_numpy(values) for values in found], scored, batch)


@pytest.mark.parametrize("has_run", [False, True])
@needs_dynamic_bert
def test_an_export_before_any_mask_was_seen_says_that_it_is_unchecked(scored, has_run):
    fresh = ts.ScoredModel(copy.deepcopy(scored.model), "encoder", scored.detector)
    if has_run:
        fresh(torch.randint(1, 50, (3, 7)))
    with pytest.warns(UserWarning, match="not checked. Call the module once"):
        program = torch.export.export(
            fresh, (), text(3, 7), dynamic_shapes=dynamic_shapes(), strict=False
        )
    batch = text(5, 9)
    check(program.module()(**batch), scored, batch)


def cnn():
    layers = nn.Conv2d(3, 4, 3), nn.ReLU(inplace=True), nn.Conv2d(4, 6, 3), nn.Dropout(0.5)
    return nn.Sequential(*layers).eval()


@pytest.mark.parametrize("how", ["eager", "compiled inside", "compiled outside", "exported"])
def test_a_list_of_layers(how):
    model = cnn()
    x = torch.randn(100, 3, 8, 8)
    features = torch.cat([model[0](x).mean((2, 3)), model(x).mean((2, 3))], 1)
    close(ts.extract_features(model, [x], ["0", "2"])[0], features, 1e-6)
    detector = ts.OutlierDetector().fit(features)
    torch.compiler.reset()
    if how == "compiled inside":
        model = torch.compile(model, backend="eager")
        model(x[:5])
    scored = ts.ScoredModel(model, ["0", "2"], detector)
    if how == "compiled outside":
        scored = torch.compile(scored, backend="eager")
    if how == "exported":
        shapes = [{0: torch.export.Dim("batch")}]
        scored = torch.export.export(scored, (x[:3],), dynamic_shapes=shapes, strict=False).module()
    for _ in range(2):
        close(scored(x[:5])[1], detector(features[:5]), 1e-4)


def test_without_pooling_each_position_gets_a_score():
    model = cnn()
    x = torch.randn(20, 3, 8, 9)
    maps, _ = ts.extract_features(model, [x], "2", pool="none")
    detector = ts.OutlierDetector().fit(maps.movedim(1, -1).flatten(0, 2))
    scores = ts.ScoredModel(model, "2", detector, pool="none")(x).scores
    close(scores, detector(model(x).movedim(1, -1)), 1e-5)
    assert scores.shape == (20, 4, 5)


def test_scores_have_gradients_and_a_broken_sample_spoils_no_other():
    model = nn.Sequential(nn.Linear(4, 3)).double()
    x = torch.randn(50, 4, dtype=torch.float64)
    scored = ts.ScoredModel(model, "0", ts.OutlierDetector().fit(model(x)))
    assert torch.autograd.gradcheck(lambda x: scored(x).scores, x[:2].clone().requires_grad_())
    x[0] = torch.nan
    _, scores, p_values = scored(x)
    assert (scores[0], p_values[0]) == (torch.inf, 0)
    close(scores[1:], scored.detector(model(x[1:])), 1e-12)


def test_threads_do_not_hear_each_other(scored):
    batches = [text(2 + k % 5, 9) for k in range(40)]
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        results = list(threads.map(lambda batch: scored(**batch), batches))
    for result, batch in zip(results, batches, strict=True):
        check(result, scored, batch)


def test_a_mask_that_only_the_pooling_needs():
    model = nn.Sequential(nn.Linear(3, 4))
    mask = text(80, 6)["attention_mask"]
    batch = {"input": torch.randn(80, 6, 3), "mask": mask}
    features, _ = ts.extract_features(model, [batch], "0")
    close(features, (model(batch["input"]) * mask[..., None]).sum(1) / mask.sum(1, True), 1e-6)
    detector = ts.OutlierDetector().fit(features)
    scored = ts.ScoredModel(model, "0", detector)
    close(scored(**batch).scores, detector(features), 1e-5)
    program = torch.export.export(scored, (), batch, strict=False)
    close(program.module()(**batch).scores, detector(features), 1e-5)


def test_mistakes_are_named():
    model = cnn()
    x = torch.randn(50, 3, 8, 8)
    detector = ts.OutlierDetector().fit(model(x).mean((2, 3)))
    with pytest.raises(TypeError, match="second forward pass"):
        ts.ScoredModel(model, lambda model, x: model(x), detector)
    with pytest.raises(ValueError, match="no submodule 'body'"):
        ts.ScoredModel(model, "body", detector)
    with pytest.warns(UserWarning, match=r"training mode.*eval\(\)"):
        ts.ScoredModel(model, "2", detector).train()(x)
