from nearcast.service.cli import main

main()
