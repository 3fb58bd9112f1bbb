/**
 * A bash script, to be run with `set -eo pipefail`, that leaves a repository only HEAD's ancestors and their tags.
 *
 * A later commit can also hide in a reflog, a stash or a pack that nothing points to. So the objects are replaced by
 * those that HEAD reaches, unless git holds just that many. Then they stay in the image's layer, and need not be saved
 * again. The empty tree is not counted, since git can reach it without holding it.
 * With no window, git reuses the deltas that it has and looks for no others.
 */
export const DROP_LATER_HISTORY = `head=$(git rev-parse HEAD); branch=$(git symbolic-ref -q HEAD || true)
new=.git/pruned; mkdir -p $new/refs/heads $new/refs/tags
git for-each-ref --merged=HEAD --format='%(objectname) %(refname)' refs/tags >$new/packed-refs
{ echo $head; cut -d' ' -f1 $new/packed-refs; } | git --no-replace-objects rev-list --objects --stdin >.git/reached
reached=$(LC_ALL=C grep -avc "^$(git hash-object -t tree /dev/null)" .git/reached)
held=$(git count-objects -v | {
  total=0; while read -r name count; do case $name in count:|in-pack:|garbage:) total=$((total + count));; esac; done
  echo $total
})
if [ "$held" = "$reached" ] && [ ! -e .git/objects/info/alternates ]; then
  kept=objects
  for name in .git/objects/*; do
    case \${name##*/} in pack|[0-9a-f][0-9a-f]) ;; *) rm -rf "$name";; esac
  done
  rm -rf .git/objects/pack/multi-pack-index*
else
  kept=; mkdir -p $new/objects/pack
  git pack-objects -q --delta-base-offset --window=0 --compression=1 $new/objects/pack/pack <.git/reached
fi
for name in .git/*; do
  case \${name#.git/} in HEAD|config|hooks|index|info|lfs|modules|pruned|shallow|sharedindex.*|"$kept") ;; *) rm -rf "$name";; esac
done
rm -f .git/info/refs; mv $new/* .git; rmdir $new
[ -z "$branch" ] || git update-ref "$branch" $head
for remote in $(git remote); do git config --remove-section "remote.$remote"; done
git read-tree HEAD`;
