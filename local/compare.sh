#!/usr/bin/env bash
# Compare ways to adapt (the rows) on several amounts of adaptation speech (the columns), and write the table to
# results/. Run it in a recipe's work directory, after stage 6.
# Usage: local/compare.sh [options]

rows="default"        # rows of the table, or groups of them: see docs/recipes.md
amounts="1 5 11 all"  # words of adaptation speech
tasks="digits"        # the test sets
note=                 # a sentence to print above the table
published=            # a file of published figures to print below ours

. "$(dirname "$0")/options.sh"
. "$(dirname "$0")/engine.sh"
. "$(dirname "$0")/rows.sh"
. "$(dirname "$0")/step.sh"
expect_arguments 0 $#
need data/corpus exp/kaldi/mono/final.mdl conf/train.conf

# A row is <frontend>+<scheme>. Each front end has its own data/<frontend> and exp/<frontend>.
rows=$(local/list_rows.sh "$rows")
frontends=$(cut -d+ -f1 <<<"$rows" | without_repeats)
unadapted_rows=''  # these use no adaptation speech, so they have one cell, for 0 words
adapted_rows=''
needs_noise=false
for name in $rows; do
  load_row "$name"
  if [ -n "$row_adapt" ]; then
    adapted_rows+=" $name"
  else
    unadapted_rows+=" $name"
  fi
  if [ "$row_audio" = data/noisy ]; then
    needs_noise=true
  fi
done

# The steps have the same names and stages as in run.sh. So the work of run.sh for the front end "kaldi" is not
# repeated, and its --stage 5 renews the warps of every row.
part_of_stage() {
  current_stage=$1
  echo "  $2" >&2
}

# Usage: make_graphs <model-dir, below exp/>
make_graphs() {
  local model=$1 task
  for task in $tasks; do
    step "graph_${model//\//_}_$task" local/make_graph.sh "data/lang_$task" "exp/$model" "exp/$model/graph_$task"
  done
}

# Usage: decode_tasks <frontend> <scheme> <amount>
decode_tasks() {
  local frontend=$1 scheme=$2 amount=$3 task
  for task in $tasks; do
    step "decode_${frontend}_${scheme}_${amount}_$task" \
      local/decode_adapted.sh "$frontend" "$scheme" "exp/$frontend/adapt/$scheme/$amount" "$task" \
      "exp/$frontend/decode/$scheme/$amount/$task"
  done
}

part_of_stage 1 "features that other rows need"
for frontend in $frontends; do
  for set in train test; do
    step "features_${frontend}_$set" \
      local/make_features.sh --frontend "$frontend" "data/corpus/$set" "data/$frontend/$set"
  done
  for set in adapt $tasks; do
    step "subset_${frontend}_$set" \
      kaldi-vtlnlt subset-data "data/$frontend/test" "data/corpus/$set.list" "data/$frontend/$set"
  done
done
if [ "$needs_noise" = true ]; then
  step noise kaldi-vtlnlt add-noise --snr=8 data/corpus/test data/noisy
fi

part_of_stage 2 "models that other rows need"
for frontend in $frontends; do
  step "train_$frontend" local/train_mono.sh "data/$frontend/train" data/lang "exp/$frontend/mono"
done
for name in $rows; do
  load_row "$name"
  # shellcheck disable=SC2034  # the row's command uses them
  train=data/$frontend/train exp=exp/$frontend
  if [ -n "$row_train" ]; then
    eval "step train_${frontend}_$scheme $row_train"
  fi
  make_graphs "$frontend/$row_model"
done

part_of_stage 3 "decode the rows without adaptation"
for name in $unadapted_rows; do
  load_row "$name"
  decode_tasks "$frontend" "$scheme" 0
done

part_of_stage 4 "align the adaptation speech of each front end"
for frontend in $frontends; do
  step "align_$frontend" local/align.sh "data/$frontend/adapt" data/lang "exp/$frontend/mono" "exp/$frontend/ali"
done

part_of_stage 5 "cut the adaptation speech to each amount"
for frontend in $frontends; do
  adapt=data/$frontend/adapt exp=exp/$frontend
  # Word boundaries come from an adapted alignment, so that five words are five words. No row sees that alignment.
  step "estimate_$frontend" kaldi-vtlnlt estimate "${job_options[@]}" "$adapt" data/lang "$exp/ali" "$exp/warps"
  step "boundaries_$frontend" \
    local/align.sh --transform-dir "$exp/warps" "$adapt" data/lang "$exp/mono" "$exp/boundaries"
  for amount in $amounts; do
    num_words=$amount
    if [ "$amount" = all ]; then
      num_words=1000000
    fi
    step "cut_${frontend}_$amount" \
      kaldi-vtlnlt cut-words --num-words="$num_words" "$adapt" data/lang "$exp/boundaries" "${adapt}_$amount"
    step "align_${frontend}_$amount" local/align.sh "${adapt}_$amount" data/lang "$exp/mono" "$exp/ali_$amount"
  done
done

part_of_stage 5 "adapt, for each row and amount"
widest_task=${tasks##* }  # the last task has the widest grammar, so its graph makes any first pass
for name in $adapted_rows; do
  load_row "$name"
  for amount in $amounts; do
    step "adapt_${frontend}_${scheme}_$amount" \
      local/adapt.sh --first-pass "$widest_task" "$frontend" "$scheme" "$amount" "exp/$frontend/adapt/$scheme/$amount"
  done
done

part_of_stage 6 "decode and score, for each row and amount"
for name in $adapted_rows; do
  load_row "$name"
  for amount in $amounts; do
    decode_tasks "$frontend" "$scheme" "$amount"
  done
done

# The file `rows` remembers the rows of earlier runs, so the table has every cell that this directory holds.
touch rows
cat rows - <<<"$rows" | without_repeats >rows.new
mv rows.new rows
local/list_cells.sh rows "$tasks" >cells
table_options=(--note="$note")
if [ -n "$published" ]; then
  table_options+=(--published="$published")
fi
logged table kaldi-vtlnlt make-table "${table_options[@]}" cells results
cat results/results.md
