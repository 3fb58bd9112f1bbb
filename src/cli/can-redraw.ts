/** CI services often give a terminal, and then keep every frame in their log. */
export function canRedraw(screen: Pick<NodeJS.WriteStream, 'isTTY'>, env: NodeJS.ProcessEnv): boolean {
  return screen.isTTY && !env.CI && env.TERM !== 'dumb';
}
