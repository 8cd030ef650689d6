from jaxgibbs.cli import main

main()
