# shellcheck shell=bash disable=SC2016,SC2034  # the commands are expanded when they run; the caller reads row_*
# The rows of the recipes' comparison. This table is the only place that defines one; docs/recipes.md describes them.
#
#   row <scheme> <group of --rows, or -> [<property>=<value>...]
#
#   adapt     The commands that adapt, in the terms of local/adapt.sh. A row without them uses no adaptation speech.
#   train     A command that local/compare.sh runs once beforehand, with $train and $exp of the row's front end.
#   model     The model directory that decodes, and has the graphs, below $exp. By default it is mono.
#   adapts_model=true   The adaptation writes a final.mdl, which decodes in place of that model's.
#   audio     If the adaptation writes only warps, the test features are extracted again from this data directory.
#   engine    The only engine that can run the row.
#   registry  For a scheme that ends in *: there is one row for each name that `kaldi-vtlnlt list <registry>` prints.

row_table() {
  row none default
  row regular-vtln default adapt='search_warps'
  row lt-vtln default adapt='estimate --logdet-scale=0'  # the criterion of Panchapagesan (2006): no Jacobian, no prior
  row warp default adapt='estimate'
  row refine default adapt='estimate --refine=auto'
  row kaldi-lvtln default engine=kaldi adapt='adapt_kaldi --lvtln "$exp/lvtln/final.lvtln"' \
    train='local/train_kaldi_lvtln.sh "$train" data/lang "$exp/mono" "$exp/lvtln"'
  row kaldi-fmllr default engine=kaldi adapt='adapt_kaldi'

  row regular-vtln-realign realign adapt='search_warps --realign'
  row lt-vtln-realign realign adapt='estimate --logdet-scale=0 --realign --config=conf/grid_slow.conf'
  row warp-realign realign adapt='estimate --realign --config=conf/grid_slow.conf'

  row 'method-*' methods registry=methods adapt='estimate --method="${scheme#method-}"'
  row 'function-*' warp-functions registry=warp-functions adapt='estimate --warp-function="${scheme#function-}"'

  row mllr model-space adapt='adapt_means --adaptation=mllr'
  row peak-alignment model-space adapt='formant_warps; adapt_means --method=index-mapping --warps="$out.spk2warp"'
  row means model-space adapt='adapt_means'
  row means-linear model-space adapt='adapt_means --warp-function=mel-linear --max-warp=1'
  row means-classes model-space adapt='adapt_means --phone-classes=conf/phone_classes.txt'
  row group-means model-space adapts_model=true adapt='adapt_group'

  row two-pass schemes adapt='recognise 1; estimate'
  row two-pass-refine schemes adapt='recognise 1; estimate --refine=auto'
  row three-pass-refine schemes \
    adapt='recognise 1; estimate; recognise 2 --transform-dir "$out"; estimate --refine=auto'
  row fast-vtn schemes adapt='fast_vtn; make_transforms'
  row vtln-training schemes model=vtln/mono adapt='realign; estimate' \
    train='local/train_vtln.sh "$train" data/lang "$exp/mono" "$exp/vtln"'
  row perturbed-training schemes model=perturbed/mono \
    train='local/train_perturbed.sh "$train" data/lang "$exp/perturbed"'

  row two-pass-regular - adapt='recognise 1; search_warps'
  row fast-regular - adapt='fast_vtn --frontend="$frontend"'
  row regular-vtln-noisy - audio=data/noisy adapt='search_warps'
  row lt-vtln-jacobian - adapt='estimate --logdet-scale=1'
  row refine-pooled - adapt='estimate --refine=auto --pool=true'
  row refine-lone - adapt='estimate --refine=auto'
}

# Usage: for_each_row <function>. Calls the function with the arguments of each line of the table.
for_each_row() {
  local visitor=$1
  # shellcheck disable=SC2329  # row_table calls it
  row() { "$visitor" "$@"; }
  row_table
}

# Usage: load_row [<frontend>+]<scheme>
# Sets $frontend, $scheme, and $row_<property> for each property. Exits if the table has no such scheme.
load_row() {
  frontend=kaldi scheme=${1#*+}
  if [[ $1 = *+* ]]; then
    frontend=${1%%+*}
  fi
  row_group=
  for_each_row load_if_matching
  [ -n "$row_group" ] || die "'$scheme' is no row. docs/recipes.md lists them."
}

load_if_matching() {
  local pattern=$1 group=$2 property
  shift 2
  # shellcheck disable=SC2053  # the scheme may be a pattern
  if [[ $scheme != $pattern ]]; then
    return
  fi
  row_pattern=$pattern row_group=$group
  row_adapt='' row_train='' row_model=mono row_adapts_model=false row_audio=data/corpus/test
  row_engine='' row_registry=''
  for property in "$@"; do
    printf -v "row_${property%%=*}" %s "${property#*=}"
  done
}
