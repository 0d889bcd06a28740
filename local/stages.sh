# shellcheck shell=bash disable=SC2154  # the options come from each run.sh
# The stages that the recipes share. A row of the table is <scheme>, or <frontend>+<scheme>.

# Replaces the names of groups in $rows by their rows, and sets $frontends.
choose_rows() {
  local row name chosen=(none)
  for row in $rows; do
    case $row in
      default)
        chosen+=(regular-vtln regular-vtln-realign lt-vtln lt-vtln-realign refine)
        [ "$engine" = embedded ] || chosen+=(kaldi-lvtln kaldi-fmllr)
        ;;
      methods) for name in $(kaldi-vtlnlt list methods); do chosen+=("method-$name"); done ;;
      warp-functions) for name in $(kaldi-vtlnlt list warp-functions); do chosen+=("function-$name"); done ;;
      model-space) chosen+=(mllr peak-alignment means means-linear means-classes) ;;
      schemes) chosen+=(two-pass two-pass-refine three-pass-refine fast-vtn vtln-training) ;;
      frontends) for name in $(kaldi-vtlnlt list frontends); do chosen+=("$name+regular-vtln"); done ;;
      *kaldi-lvtln | *kaldi-fmllr) [ "$engine" = kaldi ] || die "the row $row needs --engine kaldi."; chosen+=("$row") ;;
      *) [[ $row =~ ^[a-z+-]+$ ]] || die "'$row' is no row. See docs/recipes.md."; chosen+=("$row") ;;
    esac
  done
  rows=$(printf '%s\n' "${chosen[@]}" |
    awk -F+ '!/\+/ { $0 = "kaldi+" $0 } { print $1 "+none"; print }' | awk '!seen[$0]++')
  frontends=$(awk -F+ '!seen[$1]++ { print $1 }' <<<"$rows")
  for name in $frontends; do
    grep -qx -- "$name" <<<"$(kaldi-vtlnlt list frontends)" || die "unknown front end $name."
  done
  for name in $amounts; do [[ $name =~ ^([1-9][0-9]*|all)$ ]] || die "--amounts takes numbers of words, and all."; done
}

has_row() { grep -qx -- "$1" <<<"$rows"; }

# Usage: for_each_cell <function>. Calls it with a front end, a scheme and an amount.
for_each_cell() {
  local row amount
  for row in $rows; do
    [ "${row#*+}" = none ] || for amount in $amounts; do "$1" "${row%+*}" "${row#*+}" "$amount"; done
  done
}

make_features() {
  local frontend set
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
  ! has_row '.*-noisy' || step noise kaldi-vtlnlt add-noise --snr=8 data/corpus/test data/noisy
}

make_graphs() {
  local task
  for task in $tasks; do
    step "graph_${1//\//_}_$task" local/make_graph.sh "data/lang_$task" "exp/$1" "exp/$1/graph_$task"
  done
}

# Usage: train_models <options of train-mono>...
train_models() {
  local frontend inputs
  printf '%s\n' "$@" >conf/train.conf
  for frontend in $frontends; do
    inputs=("data/$frontend/train" data/lang "exp/$frontend/mono")
    step "train_$frontend" local/train_mono.sh "${inputs[@]}"
    make_graphs "$frontend/mono"
    if has_row "$frontend+vtln-training"; then
      step "train_vtln_$frontend" local/train_vtln.sh "${inputs[@]}" "exp/$frontend/vtln"
      make_graphs "$frontend/vtln/mono"
    fi
    if has_row "$frontend+kaldi-lvtln"; then
      step "train_lvtln_$frontend" local/train_kaldi_lvtln.sh "${inputs[@]}" "exp/$frontend/lvtln"
    fi
  done
}

decode_cell() {
  local task cell=$2/$3
  for task in $tasks; do
    step "decode_$1_$2_$3_$task" \
      local/decode_adapted.sh "$1" "$2" "exp/$1/adapt/$cell" "$task" "exp/$1/decode/$cell/$task"
  done
}

decode_unadapted() {
  local frontend
  for frontend in $frontends; do decode_cell "$frontend" none 0; done
}

align_adaptation_data() {
  local frontend amount data exp
  for frontend in $frontends; do
    data=data/$frontend/adapt exp=exp/$frontend
    step "align_$frontend" local/align.sh "$data" data/lang "$exp/mono" "$exp/ali"
    # Word boundaries come from an adapted alignment, so that five words are five words. Systems never see it.
    step "boundary_warps_$frontend" kaldi-vtlnlt estimate "$data" data/lang "$exp/ali" "$exp/boundary_warps"
    step "boundaries_$frontend" \
      local/align.sh --transform-dir "$exp/boundary_warps" "$data" data/lang "$exp/mono" "$exp/boundaries"
    for amount in $amounts; do
      step "cut_${frontend}_$amount" \
        kaldi-vtlnlt cut-words --num-words="${amount/all/1000000}" "$data" data/lang "$exp/boundaries" "${data}_$amount"
      step "align_${frontend}_$amount" local/align.sh "${data}_$amount" data/lang "$exp/mono" "$exp/ali_$amount"
    done
  done
}

# The last task has the widest grammar, so its graph makes the first pass.
adapt_cell() { step "adapt_$1_$2_$3" local/adapt.sh --first-pass "${tasks##* }" "$@" "exp/$1/adapt/$2/$3"; }

# Usage: make_table <options of make-table>... It has every cell that this work directory holds, from any run.
make_table() {
  local task row wer amount seconds
  touch rows
  awk '!seen[$0]++' rows - <<<"$rows" >rows.new && mv rows.new rows
  for task in $tasks; do
    while read -r row; do
      for wer in "exp/${row%+*}/decode/${row#*+}"/*/"$task/wer"; do
        amount=$(basename "${wer%/*/wer}")
        [ -e "done/3/decode_${row/+/_}_${amount}_$task" ] || [ -e "done/6/decode_${row/+/_}_${amount}_$task" ] || continue
        seconds=0
        [ "$amount" = 0 ] || seconds=$(cat "data/${row%+*}/adapt_$amount/speech_seconds")
        echo "$task ${row#kaldi+} $amount $seconds data/${row%+*}/$task ${wer%wer}hyp.txt"
      done
    done <rows
  done >cells
  rm -f done/7/{table,report}
  step table kaldi-vtlnlt make-table "$@" cells results
  if [ -e exp/kaldi/adapt/lt-vtln/all/estimate.json ]; then
    step report kaldi-vtlnlt report --plots=results data/corpus/test exp/kaldi/adapt/lt-vtln/all results/report.html
  fi
  cat results/results.md
  echo "Saved in $PWD/results" >&2
}
